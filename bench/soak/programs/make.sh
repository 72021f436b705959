# The compiler's temporary files come and go, and a second build replaces the objects of the first.
set -e
write_part() {
    echo "unsigned part$1(unsigned x) { for (int i = 0; i < 99; i++) x = x * 31 + $2; return x; }" > part$1.c
}
for part in 1 2 3; do write_part $part $part; done
cat > main.c <<'END'
int printf(const char *, ...);
unsigned part1(unsigned), part2(unsigned), part3(unsigned);
int main(void) { printf("%u\n", part1(part2(part3(1)))); }
END
printf 'program: main.o part1.o part2.o part3.o\n\t$(CC) -o $@ $^\n' > Makefile
make -s -j2
./program
write_part 2 7
rm part2.o program
make -s -j2
./program
