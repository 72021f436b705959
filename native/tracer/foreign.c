/* Gives the calls of the other ABIs their native numbers, so that they stop where native calls would. */
#include <linux/filter.h>
#include <linux/seccomp.h>

#include "arch_i386.h"
#include "tracer/internal.h"

#define TABLE(rows) rows, sizeof rows / sizeof *rows
#define EMIT(...) (*end++ = (struct sock_filter)__VA_ARGS__)
#define ROW_SIZE 3

/* A row that matches jumps past the table and so many more instructions. */
static struct sock_filter *emit_table(struct sock_filter *end, const struct translation *rows, size_t count,
                                      size_t beyond)
{
    for (size_t i = 0; i < count; i++) {
        EMIT(BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, rows[i].foreign, 0, ROW_SIZE - 1));
        EMIT(BPF_STMT(BPF_LD | BPF_IMM, rows[i].native));
        EMIT(BPF_STMT(BPF_JMP | BPF_JA, (count - 1 - i) * ROW_SIZE + beyond));
    }
    return end;
}

struct sock_filter *translate_32_bit(struct sock_filter *end)
{
    const size_t socket_rows = sizeof i386_socket_calls / sizeof *i386_socket_calls * ROW_SIZE;
    EMIT(BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)));
    end = emit_table(end, TABLE(i386_calls), 3 + socket_rows + 1);
    EMIT(BPF_JUMP(BPF_JMP | BPF_JGE | BPF_K, FIRST_COMMON_CALL, 2 + socket_rows + 1, 0));
    EMIT(BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, I386_SOCKETCALL, 0, 1 + socket_rows));
    EMIT(BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, args)));
    end = emit_table(end, TABLE(i386_socket_calls), 1);
    EMIT(BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW));
    return end;
}

struct sock_filter *translate_x32(struct sock_filter *end)
{
    EMIT(BPF_STMT(BPF_ALU | BPF_AND | BPF_K, ~X32_CALL_BIT));
    return emit_table(end, TABLE(x32_calls), 0);
}

static int look_up(const struct translation *rows, size_t count, int number)
{
    for (size_t i = 0; i < count; i++)
        if (rows[i].foreign == number)
            return rows[i].native;
    return number;
}

static void read_arguments(struct tracer_event *call, uint64_t address, size_t count)
{
    uint32_t words[6] = {0};
    memory_transfer(call->tid, address, words, count * sizeof *words, 0);
    for (int i = 0; i < 6; i++)
        call->arguments[i] = words[i];
}

int native_call(const struct __ptrace_syscall_info *info, struct tracer_event *call)
{
    int number = info->seccomp.nr;
    if (info->arch == ARCH_AUDIT && !(number & X32_CALL_BIT))
        return number;
    /* The region table models native calls only. */
    if (call->kind < EVENT_RARE_CALL)
        call->kind = EVENT_RARE_CALL;
    if (info->arch == ARCH_AUDIT)
        return look_up(TABLE(x32_calls), number & ~X32_CALL_BIT);

    for (int i = 0; i < 6; i++)
        call->arguments[i] = (uint32_t)call->arguments[i];
    if (number == I386_SOCKETCALL) {
        number = look_up(TABLE(i386_socket_calls), call->arguments[0]);
        read_arguments(call, call->arguments[1], 3);
        return number;
    }
    if (number == I386_OLD_MMAP)
        read_arguments(call, call->arguments[0], 6);
    return look_up(TABLE(i386_calls), number);
}
