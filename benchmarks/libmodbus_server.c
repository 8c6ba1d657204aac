/* A Modbus TCP server on libmodbus and epoll, on loopback. Usage: libmodbus_server PORT. */
#include <modbus/modbus.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <stdlib.h>
#include <sys/epoll.h>
#include <unistd.h>

int main(int count, char **arguments) {
    if (count != 2) return 2;
    modbus_t *context = modbus_new_tcp("127.0.0.1", atoi(arguments[1]));
    modbus_mapping_t *registers = modbus_mapping_new(0, 0, 1000, 0);
    int listener = modbus_tcp_listen(context, 256), events = epoll_create1(0), on = 1;
    if (listener < 0) return 1;
    epoll_ctl(events, EPOLL_CTL_ADD, listener, &(struct epoll_event){EPOLLIN, {.fd = listener}});
    for (;;) {
        struct epoll_event ready[256];
        for (int n = epoll_wait(events, ready, 256, -1); n-- > 0;) {
            int peer = ready[n].data.fd;
            if (peer == listener) {
                peer = accept(listener, NULL, NULL);
                setsockopt(peer, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
                epoll_ctl(events, EPOLL_CTL_ADD, peer, &(struct epoll_event){EPOLLIN, {.fd = peer}});
                continue;
            }
            uint8_t request[MODBUS_TCP_MAX_ADU_LENGTH];
            modbus_set_socket(context, peer);
            int length = modbus_receive(context, request);
            if (length > 0) modbus_reply(context, request, length, registers);
            if (length < 0) close(peer);
        }
    }
}
