# The clients are part of the job, so their connections are saved with requests and replies under way.
# The order in which the server takes their commands does not show in the result.
set -eo pipefail
client=(-h 127.0.0.1 -p "$PORT")
redis-server --bind 127.0.0.1 --port "$PORT" --save '' --enable-debug-command local > /dev/null &
server=$!
until redis-cli "${client[@]}" PING > /dev/null 2>&1; do
    kill -0 $server
    sleep 0.01
done
awk 'BEGIN { for (i = 0; i < 4000; i++) printf "APPEND key%d %0200d\r\n", i * 7 % 1001, i }' |
    redis-cli "${client[@]}" --pipe --pipe-timeout 0 > /dev/null &
appender=$!
redis-benchmark "${client[@]}" -c 8 -n 800 -t incr,hset > /dev/null
wait $appender
redis-cli "${client[@]}" GET counter:__rand_int__
redis-cli "${client[@]}" DEBUG DIGEST
redis-cli "${client[@]}" SHUTDOWN NOSAVE
wait $server
