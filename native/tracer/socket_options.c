/* Socket options that a program can set and no call reads back, noted by the socket's inode. */
#include <netinet/in.h>
#include <stdio.h>
#include <sys/stat.h>

#include "tracer/internal.h"

#define MOST_NOTES 4096

/* Nothing tells when a socket is closed, so the oldest note gives way. */
static struct note {
    uint64_t inode;
    int option, value;
} notes[MOST_NOTES];
static size_t written;

static struct note *find(uint64_t inode, int option)
{
    for (size_t i = 0; i < written && i < MOST_NOTES; i++)
        if (notes[i].inode == inode && notes[i].option == option)
            return &notes[i];
    return NULL;
}

int socket_note_get(uint64_t inode, int option)
{
    struct note *note = find(inode, option);
    return note ? note->value : 0;
}

void socket_note_set(uint64_t inode, int option, int value)
{
    struct note *note = find(inode, option);
    if (note || value)
        *(note ? note : &notes[written++ % MOST_NOTES]) = (struct note){inode, option, value};
}

void note_setsockopt(pid_t tid, const uint64_t *arguments)
{
    char path[64];
    struct stat file;
    struct ip_mreqn request = {0};
    int level = arguments[1], name = arguments[2], size = arguments[4];
    snprintf(path, sizeof path, "/proc/%d/fd/%d", tid, (int)arguments[0]);
    if (stat(path, &file))
        return;
    if (level == IPPROTO_IP && name == IP_MULTICAST_IF) {
        if (size >= (int)sizeof request)
            memory_transfer(tid, arguments[3], &request, sizeof request, 0);
        socket_note_set(file.st_ino, NOTE_MULTICAST_INTERFACE, request.imr_ifindex);
    } else if (level == SOL_SOCKET && name != IP_MULTICAST_IF) {
        socket_note_set(file.st_ino, NOTE_REUSEPORT_PROGRAM, name != SO_DETACH_REUSEPORT_BPF);
    }
}
