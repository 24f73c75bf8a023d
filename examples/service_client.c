/* A client of `aosense serve` that needs only libzmq.
 *
 *     cc service_client.c -o service_client -lzmq
 *     ./service_client tcp://127.0.0.1:5555 stack.raw
 *     ./service_client tcp://127.0.0.1:5555 frames.raw changes.raw
 *
 * stack.raw is three 64 x 64 frames of little-endian 16-bit counts, plane after plane, row after row.
 * With changes.raw, the three frames are in focus and go one at a time. That file has the mirror's move before
 * each frame, as 65 little-endian doubles: Z2 to Z66, in metres.
 * Each reply's JSON goes to standard output: hand it to the JSON library that your system uses.
 */
#include <stdio.h>
#include <string.h>
#include <zmq.h>

static const char REQUEST[] =
    "{\"v\": 1, \"op\": \"estimate\", \"id\": \"c-1\", \"deadline_s\": 30,"
    " \"optics\": {\"wavelength_m\": 635e-9, \"f_number\": 20, \"pixel_size_m\": 5.86e-6},"
    " \"defocus_m\": [-150e-9, 0, 150e-9],"
    " \"arrays\": [{\"name\": \"frames\", \"dtype\": \"<u2\", \"shape\": [3, 64, 64]}]}";

/* The state's entry, if there is one, goes in the place of %s. */
static const char IN_FOCUS[] =
    "{\"v\": 1, \"op\": \"in_focus\", \"deadline_s\": 30,"
    " \"optics\": {\"wavelength_m\": 635e-9, \"f_number\": 20, \"pixel_size_m\": 5.86e-6},"
    " \"reply_arrays\": [\"wavefront_m\", \"dither_m\", \"state\"],"
    " \"arrays\": [{\"name\": \"frame\", \"dtype\": \"<u2\", \"shape\": [64, 64]},"
    " {\"name\": \"change_m\", \"dtype\": \"<f8\", \"shape\": [65]}%s]}";
static const char STATE[] = ", {\"name\": \"state\", \"dtype\": \"<f8\", \"shape\": [%zu]}";

static unsigned char frames[3][64 * 64 * 2], changes[3][65 * 8];

static int read_file(const char *path, void *bytes, size_t size)
{
    FILE *file = fopen(path, "rb");
    if (!file)
        return 0;
    int whole = fread(bytes, 1, size, file) == size && fgetc(file) == EOF;
    fclose(file);
    return whole;
}

/* Part 0 is JSON, with no terminating zero. Each further part is one entry of its "arrays".
 * The last array is kept in `last`, which an error reply leaves as it was. */
static int print_reply(void *socket, zmq_msg_t *last)
{
    for (int index = 0, more = 1; more; index++) {
        zmq_msg_t part;
        zmq_msg_init(&part);
        if (zmq_msg_recv(&part, socket, 0) < 0)
            return 0;
        if (index == 0)
            printf("%.*s\n", (int)zmq_msg_size(&part), (const char *)zmq_msg_data(&part));
        else
            fprintf(stderr, "array %d: %zu bytes\n", index, zmq_msg_size(&part));
        more = zmq_msg_more(&part);
        if (index > 0 && !more)
            zmq_msg_move(last, &part);
        zmq_msg_close(&part);
    }
    return 1;
}

static int estimate(void *socket, zmq_msg_t *last)
{
    return zmq_send(socket, REQUEST, strlen(REQUEST), ZMQ_SNDMORE) >= 0
        && zmq_send(socket, frames, sizeof frames, 0) >= 0
        && print_reply(socket, last);
}

/* The arrays of a reply come in the order of "reply_arrays", so the last is the state to send back. */
static int follow_in_focus(void *socket, zmq_msg_t *state)
{
    for (int frame = 0; frame < 3; frame++) {
        char entry[100] = "", request[sizeof IN_FOCUS + sizeof entry];
        size_t size = zmq_msg_size(state);
        if (size)
            snprintf(entry, sizeof entry, STATE, size / 8);
        snprintf(request, sizeof request, IN_FOCUS, entry);
        int answered = zmq_send(socket, request, strlen(request), ZMQ_SNDMORE) >= 0
            && zmq_send(socket, frames[frame], sizeof frames[frame], ZMQ_SNDMORE) >= 0
            && zmq_send(socket, changes[frame], sizeof changes[frame], size ? ZMQ_SNDMORE : 0) >= 0
            && (!size || zmq_send(socket, zmq_msg_data(state), size, 0) >= 0)
            && print_reply(socket, state);
        if (!answered)
            return 0;
    }
    return 1;
}

int main(int argc, char **argv)
{
    if (argc < 3 || argc > 4 || !read_file(argv[2], frames, sizeof frames)
        || (argc == 4 && !read_file(argv[3], changes, sizeof changes))) {
        fprintf(stderr, "usage: %s ADDRESS FRAMES [CHANGES], where the files have %zu and %zu bytes\n", argv[0],
                sizeof frames, sizeof changes);
        return 2;
    }
    void *context = zmq_ctx_new();
    void *socket = zmq_socket(context, ZMQ_REQ);

    /* Without these two, a service that has died would hang this program. */
    int timeout_ms = 31000, linger_ms = 0;
    zmq_setsockopt(socket, ZMQ_RCVTIMEO, &timeout_ms, sizeof timeout_ms);
    zmq_setsockopt(socket, ZMQ_LINGER, &linger_ms, sizeof linger_ms);

    zmq_msg_t last;
    zmq_msg_init(&last);
    int answered = zmq_connect(socket, argv[1]) == 0 && (argc == 4 ? follow_in_focus : estimate)(socket, &last);
    if (!answered)
        fprintf(stderr, "no reply from %s: %s\n", argv[1], zmq_strerror(zmq_errno()));

    zmq_msg_close(&last);
    zmq_close(socket);
    zmq_ctx_term(context);
    return answered ? 0 : 1;
}
