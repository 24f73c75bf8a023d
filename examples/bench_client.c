/* Sends each argument to a bench as one request, and prints each reply. It needs only libzmq.
 *
 *     cc bench_client.c -o bench_client -lzmq
 *     ./bench_client tcp://127.0.0.1:5556 '{"v": 1, "op": "close_loop"}' '{"v": 1, "op": "state"}'
 */
#include <stdio.h>
#include <string.h>
#include <zmq.h>

int main(int count, char **words)
{
    if (count < 3) {
        fprintf(stderr, "usage: bench_client ADDRESS JSON...\n");
        return 2;
    }
    int linger_ms = 0, timeout_ms = 600000, status = 0;
    void *context = zmq_ctx_new(), *socket = zmq_socket(context, ZMQ_REQ);
    zmq_setsockopt(socket, ZMQ_LINGER, &linger_ms, sizeof linger_ms);
    zmq_setsockopt(socket, ZMQ_RCVTIMEO, &timeout_ms, sizeof timeout_ms);
    status = zmq_connect(socket, words[1]) < 0;
    for (int index = 2; index < count && !status; index++) {
        zmq_msg_t reply;
        zmq_msg_init(&reply);
        status = zmq_send(socket, words[index], strlen(words[index]), 0) < 0 || zmq_msg_recv(&reply, socket, 0) < 0;
        if (!status)
            printf("%.*s\n", (int)zmq_msg_size(&reply), (const char *)zmq_msg_data(&reply));
        zmq_msg_close(&reply);
    }
    if (status)
        fprintf(stderr, "%s: %s\n", words[1], zmq_strerror(zmq_errno()));
    zmq_close(socket);
    zmq_ctx_term(context);
    return status;
}
