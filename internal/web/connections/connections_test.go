package connections

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const limit = 4

// start returns a server whose handler protects its connection, and then reads the request's body.
func start(t *testing.T) (server *httptest.Server, listener *Listener, kept *atomic.Int32) {
	t.Helper()
	kept = new(atomic.Int32)
	server = httptest.NewUnstartedServer(Handler(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		if r.URL.Path != "/stranger" {
			Keep(r.Context())
			kept.Add(1)
		}
		_, _ = io.Copy(io.Discard, r.Body)
	})))
	tcp, _ := server.Listener.(*net.TCPListener)
	listener = Limit(tcp, limit)
	server.Listener = listener
	server.Start()
	t.Cleanup(server.Close)
	return server, listener, kept
}

func send(t *testing.T, l *Listener, text string) net.Conn {
	t.Helper()
	c, err := new(net.Dialer).DialContext(t.Context(), "tcp", l.Addr().String())
	require.NoError(t, err)
	t.Cleanup(func() { _ = c.Close() })
	require.NoError(t, c.SetDeadline(time.Now().Add(20*time.Second)))
	_, err = io.WriteString(c, text)
	require.NoError(t, err)
	return c
}

func requireOK(t *testing.T, c net.Conn) {
	t.Helper()
	line, err := bufio.NewReader(c).ReadString('\n')
	require.NoError(t, err)
	require.Equal(t, "HTTP/1.1 200 OK\r\n", line)
}

const (
	whole       = "GET / HTTP/1.1\r\nHost: a\r\n\r\n"
	withoutBody = "POST %s HTTP/1.1\r\nHost: a\r\nContent-Length: 1\r\n\r\n"
)

func TestUnusedConnectionsGiveWayAndKeptOnesDoNot(t *testing.T) {
	t.Parallel()
	_, l, kept := start(t)
	slow := send(t, l, fmt.Sprintf(withoutBody, "/"))
	require.Eventually(t, func() bool { return kept.Load() == 1 }, 20*time.Second, time.Millisecond)
	for _, text := range []string{"", "GET / HT", whole, fmt.Sprintf(withoutBody, "/stranger")} {
		for range 2 * limit {
			send(t, l, text)
		}
		requireOK(t, send(t, l, whole))
		l.mu.Lock()
		assert.LessOrEqual(t, l.open, limit)
		l.mu.Unlock()
	}
	_, err := slow.Write([]byte("x"))
	require.NoError(t, err)
	requireOK(t, slow)
}

func TestANewConnectionWaitsWhileAllAreKept(t *testing.T) {
	t.Parallel()
	_, l, kept := start(t)
	var slow net.Conn
	for range limit {
		slow = send(t, l, fmt.Sprintf(withoutBody, "/"))
	}
	require.Eventually(t, func() bool { return kept.Load() == limit }, 20*time.Second, time.Millisecond)
	next := send(t, l, whole)
	require.Never(t, func() bool { return kept.Load() > limit }, 3*grace, time.Millisecond)
	_, err := slow.Write([]byte("x"))
	require.NoError(t, err)
	requireOK(t, slow)
	requireOK(t, next)
}

func TestMoreBusyCallersThanConnectionsTakeTurns(t *testing.T) {
	t.Parallel()
	server, _, _ := start(t)
	const callers, each = 4 * limit, 20
	var served atomic.Int32
	var calling sync.WaitGroup
	deadline := time.Now().Add(20 * time.Second)
	for range callers {
		calling.Go(func() {
			client := &http.Client{Transport: new(http.Transport), Timeout: 20 * time.Second}
			defer client.CloseIdleConnections()
			// No caller stops before all have been served.
			for n := 0; served.Load() < callers && time.Now().Before(deadline); {
				request, _ := http.NewRequestWithContext(t.Context(), http.MethodGet, server.URL, nil)
				if response, err := client.Do(request); err == nil {
					_ = response.Body.Close()
					n++
					if n == each {
						served.Add(1)
					}
				}
			}
		})
	}
	calling.Wait()
	assert.EqualValues(t, callers, served.Load())
}
