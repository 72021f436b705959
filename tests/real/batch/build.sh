. "${0%/*}/rounds.sh"

printf 'sum: main.o a.o b.o c.o\n\t$(CC) -o $@ $^\n' > Makefile
echo 'int a(), b(), c(), printf(const char *, ...); int main() { printf("%d", a() + b() + c()); }' > main.c

build() {
    for name in a b c; do echo "int $name() { return $round; }" > $name.c; done
    make -s -B -j2
    ./sum > sum-$round
}
rounds build
