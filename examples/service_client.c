/* A client of `aosense serve` that needs only libzmq.
 *
 *     cc service_client.c -o service_client -lzmq
 *     ./service_client tcp://127.0.0.1:5555 stack.raw
 *
 * stack.raw is three 64 x 64 frames of little-endian 16-bit counts, plane after plane, row after row.
 * The reply's JSON goes to standard output: hand it to the JSON library that your system uses.
 */
#include <stdio.h>
#include <string.h>
#include <zmq.h>

static const char REQUEST[] =
    "{\"v\": 1, \"op\": \"estimate\", \"id\": \"c-1\", \"deadline_s\": 30,"
    " \"optics\": {\"wavelength_m\": 635e-9, \"f_number\": 20, \"pixel_size_m\": 5.86e-6},"
    " \"defocus_m\": [-150e-9, 0, 150e-9],"
    " \"arrays\": [{\"name\": \"frames\", \"dtype\": \"<u2\", \"shape\": [3, 64, 64]}]}";

static unsigned char frames[3 * 64 * 64 * 2];

static int read_frames(const char *path)
{
    FILE *file = fopen(path, "rb");
    if (!file)
        return 0;
    int whole = fread(frames, 1, sizeof frames, file) == sizeof frames && fgetc(file) == EOF;
    fclose(file);
    return whole;
}

/* Part 0 is JSON, with no terminating zero. Each further part is one entry of its "arrays". */
static int print_reply(void *socket)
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
        zmq_msg_close(&part);
    }
    return 1;
}

int main(int argc, char **argv)
{
    if (argc != 3 || !read_frames(argv[2])) {
        fprintf(stderr, "usage: %s ADDRESS FILE, where FILE has %zu bytes\n", argv[0], sizeof frames);
        return 2;
    }
    void *context = zmq_ctx_new();
    void *socket = zmq_socket(context, ZMQ_REQ);

    /* Without these two, a service that has died would hang this program. */
    int timeout_ms = 31000, linger_ms = 0;
    zmq_setsockopt(socket, ZMQ_RCVTIMEO, &timeout_ms, sizeof timeout_ms);
    zmq_setsockopt(socket, ZMQ_LINGER, &linger_ms, sizeof linger_ms);

    int answered = zmq_connect(socket, argv[1]) == 0
        && zmq_send(socket, REQUEST, strlen(REQUEST), ZMQ_SNDMORE) >= 0
        && zmq_send(socket, frames, sizeof frames, 0) >= 0
        && print_reply(socket);
    if (!answered)
        fprintf(stderr, "no reply from %s: %s\n", argv[1], zmq_strerror(zmq_errno()));

    zmq_close(socket);
    zmq_ctx_term(context);
    return answered ? 0 : 1;
}
