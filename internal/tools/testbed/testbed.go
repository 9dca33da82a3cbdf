// Package testbed gives tests real things to run against, all on loopback: NATS
// servers, receivers, and traffic recorded from Blnk.
package testbed

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"syscall"
	"testing"
	"time"
)

// Timeout is how long a test waits for something that should happen at once.
// It is long so that a busy machine does not fail a test.
const Timeout = 45 * time.Second

// Eventually polls until done, and fails the test after Timeout.
func Eventually(tb testing.TB, what string, done func() bool) {
	tb.Helper()
	Within(tb, Timeout, what, done)
}

// Within polls until done, and fails the test after the limit.
func Within(tb testing.TB, limit time.Duration, what string, done func() bool) {
	tb.Helper()
	deadline := time.Now().Add(limit)
	for pause := time.Millisecond; !done(); pause = min(2*pause, 50*time.Millisecond) {
		if time.Now().After(deadline) {
			tb.Fatalf("waited %s for %s", limit, what)
		}
		time.Sleep(pause)
	}
}

// Address reserves a loopback address for the life of the test, so that a
// server can stop and come back on it.
//
// The port is below the range that operating systems assign automatically. A UDP socket with the same port number
// keeps other tests, in any process, from choosing the port.
func Address(tb testing.TB) string {
	tb.Helper()
	var config net.ListenConfig
	for range 1000 {
		port := 12000 + rand.N(18000)
		address := fmt.Sprintf("127.0.0.1:%d", port)
		claim, err := config.ListenPacket(context.Background(), "udp", address)
		if err != nil {
			continue
		}
		tb.Cleanup(func() { _ = claim.Close() })
		if isFree(port) {
			return address
		}
	}
	tb.Fatal("no free port")
	return ""
}

// isFree reports whether the TCP port is free. It binds without listening, because a child process that another
// test is just starting would inherit a copy of a listener, and keep the port taken for a moment after the
// listener is closed.
func isFree(port int) bool {
	socket, err := syscall.Socket(syscall.AF_INET, syscall.SOCK_STREAM, 0)
	if err != nil {
		return false
	}
	defer syscall.Close(socket)
	syscall.CloseOnExec(socket)
	return syscall.SetsockoptInt(socket, syscall.SOL_SOCKET, syscall.SO_REUSEADDR, 1) == nil &&
		syscall.Bind(socket, &syscall.SockaddrInet4{Port: port, Addr: [4]byte{127, 0, 0, 1}}) == nil
}

// awaitRelease waits until the port is free, before a server starts on it again. A child process may still have a
// copy of the old listener, as isFree explains.
func awaitRelease(tb testing.TB, port int) {
	tb.Helper()
	Eventually(tb, "the port", func() bool { return isFree(port) })
}

// Tool returns the path of a program that a test needs besides Go. If the program is missing, the test is skipped,
// or fails if TEST_TOOLS is set.
func Tool(tb testing.TB, name string) string {
	tb.Helper()
	path, err := exec.LookPath(name)
	if err != nil {
		Missing(tb, name)
	}
	return path
}

// Missing skips a test because the named dependency is not installed. If TEST_TOOLS is set, it fails the test
// instead.
func Missing(tb testing.TB, what string) {
	tb.Helper()
	if os.Getenv("TEST_TOOLS") != "" {
		tb.Fatalf("%s is not installed", what)
	}
	tb.Skipf("left out: %s is not installed", what)
}
