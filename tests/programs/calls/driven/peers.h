/* What the calls of table.h wait on, and how their peers end the wait. */
#include <linux/aio_abi.h>
#include <linux/futex.h>
#include <mqueue.h>
#include <netinet/in.h>
#include <poll.h>
#include <pthread.h>
#include <pty.h>
#include <signal.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <sys/file.h>
#include <sys/msg.h>
#include <sys/sem.h>
#include <sys/sendfile.h>
#include <sys/stat.h>
#include <sys/uio.h>
#include <sys/un.h>

#include "foreign_calls.h"
#include "probe.h"

#define SIZE (1 << 20)
#define BRIEF_MS 600

struct call {
    const char *name;
    int group;
    void (*set_up)(struct call *);
    long (*make)(struct call *, int fd, char *got);
    void (*answer)(struct call *);
    pthread_t thread;
    volatile pid_t tid;
    volatile bool returned, early;
    int fd, peer, error, word[1];
    long result;
    unsigned long drained; /* A checksum of what the peer has read. */
    struct sockaddr_storage address;
    socklen_t address_size;
    aio_context_t context;
    _Alignas(8) char got[64];
};

static char sent[SIZE], unused[SIZE];
static sigset_t blocked;
static struct timespec hour = {3600, 0}, brief = {0, BRIEF_MS * 1000000};

#define VECTOR(bytes, size) (struct iovec[]){{bytes, 3}, {bytes + 3, (size) / 2 - 3}, {bytes + (size) / 2, (size) / 2}}
#define PIECES(bytes, size) VECTOR(bytes, size), 3
#define MESSAGE(bytes, size) &(struct msghdr){.msg_iov = VECTOR(bytes, size), .msg_iovlen = 3}
#define READABLE &(struct pollfd){fd, POLLIN}
#define ADDRESS (void *)&c->address, c->address_size
#define TAKE &(struct sembuf){0, -1}
#define WAITER &(struct futex_waitv){0, (long)got, FUTEX_32 | FUTEX_PRIVATE_FLAG}
#define SET(fd, option, ...) CHECK(!setsockopt(fd, SOL_SOCKET, option, &__VA_ARGS__, sizeof(__VA_ARGS__)))
#define PEER(name) static void name(struct call *c)
#define PAIR(make, mine)                                                                                     \
    int ends[2];                                                                                             \
    CHECK(!make);                                                                                            \
    c->fd = ends[mine], c->peer = ends[!mine]

/* Arguments */

static int with_timeout(int fd, struct timeval time)
{
    SET(fd, SO_RCVTIMEO, time);
    SET(fd, SO_SNDTIMEO, time);
    return fd;
}

static int patient(int fd) { return with_timeout(fd, (struct timeval){3600}); }
static int hasty(int fd) { return with_timeout(fd, (struct timeval){0, BRIEF_MS * 1000}); }
static int low_water(int fd) { return SET(fd, SO_RCVLOWAT, (int){8}), fd; }
static long low_memory(void) { return (long)map_private(PAGE, PROT_READ | PROT_WRITE, MAP_32BIT); }

static int timed(int fd, int least, int tenths)
{
    struct termios modes;
    CHECK(!tcgetattr(fd, &modes));
    modes.c_cc[VMIN] = least, modes.c_cc[VTIME] = tenths;
    return CHECK(!tcsetattr(fd, TCSANOW, &modes)), fd;
}

static int spare_pipe(void)
{
    int ends[2];
    return CHECK(!pipe(ends)), ends[1];
}

static int data_pipe(void)
{
    int ends[2];
    CHECK(!pipe(ends) && fcntl(ends[1], F_SETPIPE_SZ, SIZE) == SIZE && write(ends[1], sent, SIZE) == SIZE);
    return ends[0];
}

static int data_file(void)
{
    int fd = memfd_create("data", 0);
    return CHECK(pwrite(fd, sent, SIZE, 0) == SIZE), fd;
}

static fd_set *set_of(int fd)
{
    fd_set *set = calloc(1, sizeof *set);
    FD_SET(fd, set);
    return set;
}

static int epoll_of(int fd)
{
    int epoll = epoll_create1(0);
    return CHECK(!epoll_ctl(epoll, EPOLL_CTL_ADD, fd, &(struct epoll_event){EPOLLIN})), epoll;
}

/* Calls with more to report than their result */

static long wait_with_mask(int fd)
{
    sigset_t all;
    sigfillset(&all);
    pthread_sigmask(SIG_BLOCK, &all, NULL);
    return epoll_pwait(epoll_of(fd), (void *)unused, 1, 3600000, &blocked);
}

static long send_messages(int fd, int count, int size)
{
    struct mmsghdr messages[64];
    struct iovec pieces[64];
    long total = 0;
    for (int i = 0; i < count; i++) {
        pieces[i] = (struct iovec){sent + i * size, size};
        messages[i] = (struct mmsghdr){{.msg_iov = &pieces[i], .msg_iovlen = 1}};
    }
    for (int i = sendmmsg(fd, messages, count, 0); i > 0; i--)
        total += messages[i - 1].msg_len;
    return total;
}

/* The error that the next call would get is in the last byte. */
static long receive_messages(int fd, char *got, int flags)
{
    struct iovec pieces[] = {{got, 6}, {got + 8, 6}};
    struct mmsghdr messages[] = {{{.msg_iov = pieces, .msg_iovlen = 1}}, {{.msg_iov = pieces + 1, .msg_iovlen = 1}}};
    int count = recvmmsg(fd, messages, 2, flags, NULL), error;
    CHECK(!getsockopt(fd, SOL_SOCKET, SO_ERROR, &error, &(socklen_t){sizeof error}));
    got[61] = messages[0].msg_len, got[62] = messages[1].msg_len, got[63] = !!error;
    return count;
}

static long receive_descriptor(int fd, char *got)
{
    _Alignas(8) char control[64];
    struct msghdr message = {NULL, 0, &(struct iovec){got, 8}, 1, control, sizeof control};
    long size = recvmsg(fd, &message, MSG_WAITALL);
    if (message.msg_controllen)
        CHECK(pread(*(int *)CMSG_DATA((struct cmsghdr *)control), got + 8, 8, 0) == 8);
    got[63] = message.msg_controllen;
    return size;
}

static long get_events(long number, struct call *c, struct timespec *timeout)
{
    struct io_event events[2] = {0};
    long count = syscall(number, c->context, 2, 2, events, timeout, NULL);
    c->got[0] = events[0].data, c->got[1] = events[1].data;
    return count;
}

/* Set-ups */

PEER(nothing) {}
PEER(empty_pipe) { PAIR(pipe(ends), 0); }
PEER(pipe_to_fill) { PAIR(pipe(ends), 1); }
PEER(full_pipe) { pipe_to_fill(c), CHECK(write(c->fd, sent, fcntl(c->fd, F_GETPIPE_SZ)) > 0); }
PEER(counter) { c->fd = c->peer = eventfd(0, 0); }
PEER(zeros) { c->fd = open("/dev/zero", O_RDONLY); }
PEER(two_files) { c->fd = data_file(), c->peer = data_file(); }
PEER(unix_pair) { PAIR(socketpair(AF_UNIX, SOCK_STREAM, 0, ends), 0); }
PEER(datagram_pair) { PAIR(socketpair(AF_UNIX, SOCK_DGRAM, 0, ends), 0); }
PEER(fifo) { CHECK(!mkfifo(c->name, 0600)); }
PEER(child) { c->fd = SLEEPER(syscall(SYS_close_range, 3, ~0, 0)); }
PEER(held_futex) { *c->word = gettid(); }
PEER(semaphore) { c->fd = semget(IPC_PRIVATE, 1, 0600); }
PEER(empty_queue) { c->fd = msgget(IPC_PRIVATE, 0600); }

PEER(full_queue)
{
    empty_queue(c);
    while (!msgsnd(c->fd, &(long[513]){1}, 4096, IPC_NOWAIT))
        continue;
}

PEER(posix_queue)
{
    char name[64];
    snprintf(name, sizeof name, "/wpp-%llx", check_nonce);
    c->fd = mq_open(name, O_CREAT | O_RDWR, 0600, &(struct mq_attr){.mq_maxmsg = 1, .mq_msgsize = 8});
    CHECK(!mq_unlink(name));
}

PEER(locked_file)
{
    c->peer = open(c->name, O_CREAT | O_RDWR, 0600), c->fd = open(c->name, O_RDWR);
    CHECK(!flock(c->peer, LOCK_EX) && !fcntl(c->peer, F_OFD_SETLK, &(struct flock){F_WRLCK}));
}

PEER(terminal)
{
    struct termios modes = {0};
    cfmakeraw(&modes);
    PAIR(openpty(&ends[0], &ends[1], NULL, &modes, NULL), 1);
}

static void listen_on(struct call *c, void *address, socklen_t size)
{
    int family = *(sa_family_t *)address;
    c->fd = socket(family, SOCK_STREAM, 0), c->peer = socket(family, SOCK_STREAM, 0);
    c->address_size = sizeof c->address;
    SET(c->fd, SO_RCVBUF, (int){32768});
    SET(c->fd, SO_REUSEADDR, (int){1});
    CHECK(!bind(c->fd, address, size) && !listen(c->fd, 0));
    CHECK(!getsockname(c->fd, (void *)&c->address, &c->address_size));
}

PEER(unix_listener) { listen_on(c, &(sa_family_t){AF_UNIX}, sizeof(sa_family_t)); }
PEER(tcp_listener) { listen_on(c, &(struct sockaddr_in){AF_INET, 0, {htonl(INADDR_LOOPBACK)}}, 16); }
PEER(call_in) { CHECK(!connect(c->peer, ADDRESS)); }
PEER(fill_backlog) { call_in(c), c->peer = c->fd, c->fd = socket(c->address.ss_family, SOCK_STREAM, 0); }
PEER(full_unix_listener) { unix_listener(c), fill_backlog(c); }
PEER(full_tcp_listener) { tcp_listener(c), fill_backlog(c); }

PEER(tcp_pair)
{
    tcp_listener(c), call_in(c);
    int listener = c->fd;
    c->fd = c->peer, c->peer = accept(listener, NULL, NULL);
    SET(c->fd, SO_SNDBUF, (int){32768});
    close(listener);
}

PEER(begin) { CHECK(write(c->peer, "half", 4) == 4 && poll(&(struct pollfd){c->fd, POLLIN}, 1, -1) == 1); }
PEER(unix_half) { unix_pair(c), begin(c); }
PEER(tcp_half) { tcp_pair(c), begin(c); }
PEER(terminal_half) { terminal(c), begin(c); }
PEER(one_datagram) { datagram_pair(c), begin(c); }

PEER(one_event_of_two)
{
    empty_pipe(c);
    struct iocb ready = {1, .aio_lio_opcode = IOCB_CMD_POLL, .aio_fildes = c->peer, .aio_buf = POLLOUT};
    struct iocb later = {2, .aio_lio_opcode = IOCB_CMD_POLL, .aio_fildes = c->fd, .aio_buf = POLLIN};
    CHECK(!syscall(SYS_io_setup, 2, &c->context));
    CHECK(syscall(SYS_io_submit, c->context, 2, (struct iocb *[]){&ready, &later}) == 2);
}

/* Answers */

PEER(feed) { CHECK(write(c->peer, "the rest", 8) == 8); }
PEER(hang_up) { close(c->peer); }
PEER(reset) { SET(c->peer, SO_LINGER, (struct linger){1, 0}), hang_up(c); }
PEER(let_in) { CHECK(accept(c->peer, NULL, NULL) >= 0); }
PEER(open_fifo) { CHECK(open(c->name, O_RDWR) >= 0); }
PEER(end_child) { kill(c->fd, SIGKILL); }
PEER(send_blocked) { pthread_kill(c->thread, SIGUSR1); }
PEER(send_handled) { pthread_kill(c->thread, SIGUSR2); }
PEER(wake) { WAIT_UNTIL(c->returned || syscall(SYS_futex, c->got, FUTEX_WAKE_PRIVATE, 1)); }
PEER(unlock_futex) { CHECK(!syscall(SYS_futex, c->word, FUTEX_UNLOCK_PI_PRIVATE)); }
PEER(post) { CHECK(!semop(c->fd, &(struct sembuf){0, 1}, 1)); }
PEER(put_message) { CHECK(!msgsnd(c->fd, &(long[2]){1, 77}, 8, 0)); }
PEER(take_message) { CHECK(msgrcv(c->fd, unused, 4096, 0, 0) > 0); }
PEER(put_posix_message) { CHECK(!mq_send(c->fd, "message", 8, 0)); }
PEER(take_posix_message) { CHECK(mq_receive(c->fd, unused, 8, NULL) > 0); }

PEER(send_descriptor)
{
    struct {
        struct cmsghdr head;
        int fd;
    } control = {{CMSG_LEN(sizeof(int)), SOL_SOCKET, SCM_RIGHTS}, data_file()};
    CHECK(sendmsg(c->peer, &(struct msghdr){NULL, 0, &(struct iovec){"rest", 4}, 1, &control, sizeof control}, 0) == 4);
}

/* Reads as much as the call says that it wrote, and anything beyond. */
PEER(drain)
{
    static char bytes[1 << 16];
    for (long total = 0;;) {
        bool over = c->returned && total >= c->result;
        long size = poll(&(struct pollfd){c->peer, POLLIN}, 1, 1) ? read(c->peer, bytes, sizeof bytes) : 0;
        if (over && size <= 0)
            return;
        for (long i = 0; i < size; i++, total++)
            c->drained = c->drained * 31 + bytes[i];
    }
}
