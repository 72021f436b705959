// Serves a count over HTTP, and is its own busiest client. Goroutines make garbage and are preempted.
package main

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"sync/atomic"
	"time"
)

func must(ok bool, what any) {
	if !ok {
		panic(what)
	}
}

func churn(sums chan<- int) {
	for {
		numbers, sum := map[int]int{}, 0
		for i := 0; i < 50000; i++ {
			numbers[i] = i
		}
		for _, number := range numbers {
			sum += number
		}
		sums <- sum
	}
}

func main() {
	nonce, address := fmt.Sprint(time.Now().UnixNano()), "127.0.0.1:"+os.Args[1]
	var count atomic.Int64
	http.HandleFunc("/", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, nonce) })
	http.HandleFunc("/count", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, count.Add(1)) })
	listener, err := net.Listen("tcp", address)
	must(err == nil, err)
	go http.Serve(listener, nil)
	sums := make(chan int)
	for i := 0; i < 4; i++ {
		go churn(sums)
	}
	fmt.Println("ready", nonce)
	for step := 1; ; step++ {
		if _, err := os.Stat("go"); err == nil {
			break
		}
		response, err := http.Get("http://" + address + "/count")
		must(err == nil, err)
		body, _ := io.ReadAll(response.Body)
		must(string(body) == fmt.Sprint(step), string(body))
		must(<-sums == 50000*49999/2, "sum")
		fmt.Println("step", step)
	}
	fmt.Println("passed", nonce)
}
