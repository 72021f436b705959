. "${0%/*}/rounds.sh"

export GIT_AUTHOR_DATE="1700000000 +0000" GIT_COMMITTER_DATE="1700000000 +0000"
git() { command git -c user.name=job -c user.email=job@localhost -c core.logAllRefUpdates=false "$@"; }
git init -q -b main tree

commit() {
    seq $round 2000 > tree/file-$((round % 5))
    git -C tree add .
    git -C tree commit -qm "round $round"
    [ $((round % 4)) != 0 ] || git -C tree -c pack.threads=1 gc -q
    rm -rf copy; mkdir copy
    git -C tree archive HEAD | tar -x -C copy
    gzip -n copy/*
}
rounds commit
git -C tree fsck --strict
# It holds inode numbers and times.
rm tree/.git/index
