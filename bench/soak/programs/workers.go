// Goroutines that allocate, start commands, and have the runtime give memory back to the kernel.
package main

import (
	"bytes"
	"crypto/md5"
	"fmt"
	"math/rand"
	"os/exec"
	"runtime/debug"
)

func work(seed int64, results chan<- [md5.Size]byte) {
	chance := rand.New(rand.NewSource(seed))
	live := map[int][]byte{}
	var sum [md5.Size]byte
	for step := 1; step <= 1200; step++ {
		key := chance.Intn(200)
		sum = md5.Sum(append(live[key], sum[:]...))
		live[key] = bytes.Repeat(sum[:], 1+chance.Intn(500))
		if step%600 == 0 {
			command := exec.Command("md5sum")
			command.Stdin = bytes.NewReader(live[key])
			output, err := command.Output()
			if err != nil {
				panic(err)
			}
			live[key] = output
			debug.FreeOSMemory()
		}
	}
	results <- sum
}

func main() {
	var channels [3]chan [md5.Size]byte
	for i := range channels {
		channels[i] = make(chan [md5.Size]byte)
		go work(int64(i), channels[i])
	}
	for _, results := range channels {
		fmt.Printf("%x\n", <-results)
	}
}
