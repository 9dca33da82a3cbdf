package outbound

import (
	"bufio"
	"io"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// testClient returns a Client that uses no proxy of the environment's.
func testClient(tb testing.TB, guard *Guard) *Client {
	tb.Helper()
	c := NewClient(Config{}, guard)
	c.proxyFor = nil
	tb.Cleanup(c.Close)
	return c
}

func requestTo(tb testing.TB, to string, auth Auth) Request {
	tb.Helper()
	parsed, err := ParseURL(to)
	require.NoError(tb, err)
	credentials, err := NewCredentials(auth)
	require.NoError(tb, err)
	return Request{URL: parsed, Header: http.Header{}, Body: []byte(`{"n":1}`), Timeout: 20 * time.Second, Credentials: credentials}
}

func post(tb testing.TB, c *Client, to string, auth Auth) Response {
	tb.Helper()
	return c.Post(tb.Context(), requestTo(tb, to, auth))
}

// listen calls serve for each connection, and closes the connection after it. It returns the address.
func listen(tb testing.TB, serve func(net.Conn)) string {
	tb.Helper()
	listener, err := new(net.ListenConfig).Listen(tb.Context(), "tcp", "127.0.0.1:0")
	require.NoError(tb, err)
	var running sync.WaitGroup
	running.Go(func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			done := make(chan struct{})
			running.Go(func() { defer close(done); serve(conn) })
			running.Go(func() {
				defer conn.Close()
				select {
				case <-done:
				case <-tb.Context().Done():
				}
			})
		}
	})
	tb.Cleanup(func() { _ = listener.Close(); running.Wait() })
	return listener.Addr().String()
}

// A rawServer responds with exactly the bytes that a test gives.
type rawServer struct {
	url                   string
	connections, requests atomic.Int64
}

const plainOK = "HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok"

// newRawServer calls respond with each request and its number on its connection, counted from 1.
func newRawServer(tb testing.TB, respond func(r *http.Request, nth int) (response string, hangUp bool)) *rawServer {
	tb.Helper()
	s := &rawServer{}
	s.url = "http://" + listen(tb, func(conn net.Conn) { s.serve(conn, respond) })
	return s
}

func (s *rawServer) serve(conn net.Conn, respond func(*http.Request, int) (string, bool)) {
	s.connections.Add(1)
	in := bufio.NewReader(conn)
	for nth := 1; ; nth++ {
		request, err := http.ReadRequest(in)
		if err != nil {
			return
		}
		_, _ = io.Copy(io.Discard, request.Body)
		s.requests.Add(1)
		response, hangUp := respond(request, nth)
		if _, err := io.WriteString(conn, response); err != nil || hangUp {
			return
		}
	}
}
