/* Options of every level, on sockets in several states, and a locked filter. */
#include <linux/filter.h>

#include "net.h"

int main(void)
{
    static const struct {
        int level, name, value;
    } chosen[] = {
        {SOL_SOCKET, SO_KEEPALIVE, 1}, {SOL_SOCKET, SO_RCVBUF, 30000},  {SOL_SOCKET, SO_SNDBUF, 40000},
        {SOL_SOCKET, SO_RCVLOWAT, 3},  {SOL_SOCKET, SO_REUSEPORT, 1},   {IPPROTO_IP, IP_TOS, 0x10},
        {SOL_SOCKET, SO_PRIORITY, 0},  {IPPROTO_IP, IP_TTL, 9},         {IPPROTO_IPV6, IPV6_TCLASS, 0x20},
        {IPPROTO_TCP, TCP_NODELAY, 1}, {IPPROTO_TCP, TCP_KEEPIDLE, 77}, {IPPROTO_TCP, TCP_USER_TIMEOUT, 123000},
    };
    enum { COUNT = sizeof chosen / sizeof *chosen };
    struct sock_filter code[] = {BPF_STMT(BPF_LD | BPF_LEN, 0), BPF_STMT(BPF_RET, 0xfffff)}, read_code[2];
    struct linger linger = {1, 5};
    struct timeval timeout = {7, 0};
    char text[16];
    int listener = listening(SOCK_STREAM, ip("::1")), client = connected(SOCK_STREAM, name_of(listener));
    int fds[] = {accepted(listener), listener, client, socket(AF_INET6, SOCK_STREAM, 0)}, before[4][COUNT];
    for (int n = 0; n < 4; n++) {
        for (int i = 0; i < COUNT; i++) {
            set(fds[n], chosen[i].level, chosen[i].name, chosen[i].value);
            before[n][i] = get(fds[n], chosen[i].level, chosen[i].name);
        }
        CHECK(!setsockopt(fds[n], SOL_SOCKET, SO_LINGER, &linger, sizeof linger));
        CHECK(!setsockopt(fds[n], SOL_SOCKET, SO_RCVTIMEO, &timeout, sizeof timeout));
        CHECK(!setsockopt(fds[n], SOL_SOCKET, SO_BINDTODEVICE, "lo", 2));
        CHECK(!setsockopt(fds[n], IPPROTO_TCP, TCP_CONGESTION, "reno", 4));
    }
    int filtered = bound(SOCK_DGRAM, ip("127.0.0.1"));
    struct sock_fprog program = {2, code};
    CHECK(!setsockopt(filtered, SOL_SOCKET, SO_ATTACH_FILTER, &program, sizeof program));
    set(filtered, SOL_SOCKET, SO_LOCK_FILTER, 1);
    checkpoint();
    for (int n = 0; n < 4; n++) {
        for (int i = 0; i < COUNT; i++)
            CHECK(get(fds[n], chosen[i].level, chosen[i].name) == before[n][i]);
        CHECK(!getsockopt(fds[n], SOL_SOCKET, SO_LINGER, &linger, &(socklen_t){sizeof linger}));
        CHECK(!getsockopt(fds[n], SOL_SOCKET, SO_RCVTIMEO, &timeout, &(socklen_t){sizeof timeout}));
        CHECK(linger.l_onoff && linger.l_linger == 5 && timeout.tv_sec == 7);
        CHECK(!getsockopt(fds[n], SOL_SOCKET, SO_BINDTODEVICE, text, &(socklen_t){16}) && !strcmp(text, "lo"));
        CHECK(!getsockopt(fds[n], IPPROTO_TCP, TCP_CONGESTION, text, &(socklen_t){16}) && !strcmp(text, "reno"));
        CHECK(!get(fds[n], SOL_SOCKET, SO_REUSEADDR));
    }
    CHECK(!getsockopt(filtered, SOL_SOCKET, SO_GET_FILTER, read_code, &(socklen_t){2}));
    CHECK(!memcmp(code, read_code, sizeof code) && get(filtered, SOL_SOCKET, SO_LOCK_FILTER));
    return passed();
}
