/* What madvise, mlock and mmap's flags have said about a region still holds. */
#include "probe.h"

static const struct {
    int advice;
    const char *flag;
} advised[] = {
    {MADV_DONTFORK, " dc"},   {MADV_DONTDUMP, " dd"}, {MADV_WIPEONFORK, " wf"}, {MADV_SEQUENTIAL, " sr"},
    {MADV_RANDOM, " rr"},     {MADV_HUGEPAGE, " hg"}, {MADV_NOHUGEPAGE, " nh"},
};

int main(void)
{
    char *pages = map_private(10 * PAGE, PROT_READ | PROT_WRITE, 0);
    char *unreserved = map_private(PAGE, PROT_READ, MAP_NORESERVE);
    for (int i = 0; i < 7; i++)
        CHECK(!madvise(pages + i * PAGE, PAGE, advised[i].advice));
    CHECK(!mlock(pages + 7 * PAGE, PAGE) && !mlock2(pages + 8 * PAGE, PAGE, MLOCK_ONFAULT));
    memset(pages, 7, 10 * PAGE);
    checkpoint();
    for (int i = 0; i < 7; i++)
        CHECK(has_flag(pages + i * PAGE, advised[i].flag) && !has_flag(pages + 9 * PAGE, advised[i].flag));
    CHECK(has_flag(pages + 7 * PAGE, " lo") && !has_flag(pages + 7 * PAGE, " lf"));
    CHECK(has_flag(pages + 8 * PAGE, " lf") || has_flag(pages + 8 * PAGE, " lo ??"));
    CHECK(has_flag(unreserved, " nr"));
    for (int i = 0; i < 10; i++)
        CHECK(pages[i * PAGE] == 7);
    return passed();
}
