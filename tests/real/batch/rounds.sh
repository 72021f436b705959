# rounds COMMAND: as in rounds.py.
rounds() {
    round=0
    until [ -e ../go ] && [ $round -ge $ROUNDS ]; do
        round=$((round + 1))
        "$@"
        echo round $round >&3
        [ -e ../go ] || sleep 0.02
    done
}
exec 3>&1
