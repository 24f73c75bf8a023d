/* Our own stub of the Mirao 52e's published C interface. It holds no vendor code. */
#include <string.h>

double sent[52];
int sends, smooth_sends, open_handles, absent, locked;
static char monitoring;

static char answer(int code, int *status) {
    *status = code;
    return !code;
}

char mro_open(int *status) {
    if (absent || open_handles) return answer(absent ? 22 : 4, status);
    open_handles = 1;
    return answer(0, status);
}

char mro_close(int *status) {
    if (!open_handles) return answer(2, status);
    memset(sent, 0, sizeof sent);
    open_handles = monitoring = 0;
    return answer(0, status);
}

char mro_setMonitoringEnabled(char enabled, int *status) {
    monitoring = enabled;
    return answer(0, status);
}

char mro_applyCommand(double *command, char trigger, int *status) {
    double sum = 0;
    for (int i = 0; i < 52; i++) sum += command[i] < 0 ? -command[i] : command[i];
    if (!open_handles) return answer(2, status);
    if (locked && monitoring) return answer(6, status);
    if (sum > 25 || trigger) return answer(12, status);
    memcpy(sent, command, sizeof sent);
    sends++;
    return answer(0, status);
}

char mro_applySmoothCommand(double *command, char trigger, int *status) {
    smooth_sends++;
    return mro_applyCommand(command, trigger, status);
}
