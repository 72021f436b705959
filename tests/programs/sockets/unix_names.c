/* Listeners and their connections, under names that are absolute, abstract, relative, moved and deleted. */
#include "net.h"

int main(void)
{
    enum { ABSOLUTE, ABSTRACT, RELATIVE, MOVED, DELETED, REPLACED, COUNT };
    char absolute[100], deleted[100];
    struct stat file;
    snprintf(absolute, sizeof absolute, "%s/absolute", getenv("WPP_TEST_DIR"));
    snprintf(deleted, sizeof deleted, "%s/gone/deleted", getenv("WPP_TEST_DIR"));
    struct address names[] = {named(absolute), named("@wpp"),  named("../deep/relative"),
                              named("moved"),  named(deleted), named("moved")};
    int listeners[COUNT], clients[COUNT], servers[COUNT];
    CHECK(!mkdir("deep", 0700) && !mkdir("gone", 0700) && !chdir("deep"));
    for (int i = 0; i < COUNT; i++) {
        int type = i % 2 ? SOCK_SEQPACKET : SOCK_STREAM;
        listeners[i] = listening(type, names[i]);
        say(clients[i] = connected(type, names[i]), "old");
        servers[i] = accepted(listeners[i]);
        CHECK(i != MOVED || !rename("moved", "there"));
    }
    CHECK(!chmod(absolute, 0640) && !unlink(deleted) && !chdir("..") && !rmdir("gone"));
    checkpoint();
    const char *paths[COUNT] = {absolute, "@wpp", "deep/relative", "deep/there", NULL, "deep/moved"};
    for (int i = 0; i < COUNT; i++) {
        CHECK(same(name_of(listeners[i]), names[i]) && same(name_of(servers[i]), names[i]));
        CHECK(same(peer_of(clients[i]), names[i]) && hears(servers[i], "old"));
        if (paths[i]) {
            say(connected(i % 2 ? SOCK_SEQPACKET : SOCK_STREAM, named(paths[i])), "new");
            CHECK(hears(accepted(listeners[i]), "new"));
        }
    }
    CHECK(!stat(absolute, &file) && file.st_mode == (S_IFSOCK | 0640) && access("gone", F_OK));
    return passed();
}
