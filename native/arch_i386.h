/* The other two ABIs of an x86-64 kernel. Any program can use them: with int 0x80, or with a bit in the number. */
#pragma once

#include <stdint.h>
#include <sys/syscall.h>

#define X32_CALL_BIT 0x40000000U
/* From here on, a call has the same number in all three. */
#define FIRST_COMMON_CALL 424
/* These two take their arguments from memory. */
#define I386_OLD_MMAP 90
#define I386_SOCKETCALL 102

struct translation {
    uint16_t foreign, native;
};

/* The calls that the filter may stop at. The one for all of System V IPC counts as shmat. */
static const struct translation i386_calls[] = {
    {5, SYS_open}, {8, SYS_creat}, {9, SYS_link}, {10, SYS_unlink}, {14, SYS_mknod}, {15, SYS_chmod},
    {16, SYS_lchown}, {30, SYS_utime}, {38, SYS_rename}, {39, SYS_mkdir}, {40, SYS_rmdir}, {45, SYS_brk},
    {54, SYS_ioctl}, {55, SYS_fcntl}, {83, SYS_symlink}, {90, SYS_mmap}, {91, SYS_munmap}, {92, SYS_truncate},
    {93, SYS_ftruncate}, {94, SYS_fchmod}, {95, SYS_fchown}, {117, SYS_shmat}, {118, SYS_fsync},
    {125, SYS_mprotect}, {144, SYS_msync}, {148, SYS_fdatasync}, {150, SYS_mlock}, {151, SYS_munlock},
    {152, SYS_mlockall}, {153, SYS_munlockall}, {163, SYS_mremap}, {172, SYS_prctl}, {182, SYS_chown},
    {192, SYS_mmap}, {193, SYS_truncate}, {194, SYS_ftruncate}, {198, SYS_lchown}, {207, SYS_fchown},
    {212, SYS_chown}, {219, SYS_madvise}, {221, SYS_fcntl}, {226, SYS_setxattr}, {227, SYS_lsetxattr},
    {228, SYS_fsetxattr}, {235, SYS_removexattr}, {236, SYS_lremovexattr}, {237, SYS_fremovexattr},
    {245, SYS_io_setup}, {246, SYS_io_destroy}, {257, SYS_remap_file_pages}, {271, SYS_utimes},
    {295, SYS_openat}, {296, SYS_mkdirat}, {297, SYS_mknodat}, {298, SYS_fchownat}, {299, SYS_futimesat},
    {301, SYS_unlinkat}, {302, SYS_renameat}, {303, SYS_linkat}, {304, SYS_symlinkat}, {306, SYS_fchmodat},
    {320, SYS_utimensat}, {324, SYS_fallocate}, {342, SYS_open_by_handle_at}, {353, SYS_renameat2},
    {361, SYS_bind}, {362, SYS_connect}, {363, SYS_listen}, {366, SYS_setsockopt}, {369, SYS_sendto},
    {370, SYS_sendmsg}, {374, SYS_userfaultfd}, {376, SYS_mlock2}, {379, SYS_pwritev2},
    {380, SYS_pkey_mprotect}, {397, SYS_shmat}, {398, SYS_shmdt}, {412, SYS_utimensat},
};

/* By the first argument of socketcall. Each has at most three of its own. */
static const struct translation i386_socket_calls[] = {{2, SYS_bind}, {3, SYS_connect}, {4, SYS_listen}};

/* The others have their native numbers. */
static const struct translation x32_calls[] = {
    {514, SYS_ioctl}, {518, SYS_sendmsg}, {541, SYS_setsockopt}, {543, SYS_io_setup},
};
