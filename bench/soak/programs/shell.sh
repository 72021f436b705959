# Short pipelines, so that a save meets processes in every stage of fork, exec and exit.
sum=start
for i in $(seq 8); do
    sum=$({ echo "$sum"; seq $((i * 500)); } | md5sum)
    if ((i % 4 == 0)); then
        sum=$({ echo "$sum"; seq 3000; } | sort -r | awk '{ print NR, $1 }' | gzip -1 | gunzip | sha1sum)
    fi
done
echo "$sum"
