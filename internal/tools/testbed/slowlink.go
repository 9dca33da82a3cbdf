package testbed

import (
	"io"
	"net"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// A SlowLink leads to a NATS server, and carries what the server sends at a limited rate. So the server has to keep
// whatever a client asks for at once, however fast the machine is.
type SlowLink struct {
	URL string
	// Connections counts the connections that clients have made.
	Connections atomic.Int32
}

// NewSlowLink returns a link to the server that carries the given number of bytes a second.
func NewSlowLink(tb testing.TB, server *NATS, rate int) *SlowLink {
	tb.Helper()
	listener, err := new(net.ListenConfig).Listen(tb.Context(), "tcp", "127.0.0.1:0")
	require.NoError(tb, err)
	tb.Cleanup(func() { _ = listener.Close() })
	link := &SlowLink{URL: "nats://" + listener.Addr().String()}
	go func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			link.Connections.Add(1)
			upstream, err := new(net.Dialer).DialContext(tb.Context(), "tcp", strings.TrimPrefix(server.URL, "nats://"))
			if err != nil {
				_ = client.Close()
				continue
			}
			go carry(upstream, client, client)
			go carry(client, upstream, &slowReader{from: upstream, rate: rate})
		}
	}()
	return link
}

// carry copies until either side has ended, and then closes both.
func carry(to, from net.Conn, reader io.Reader) {
	_, _ = io.Copy(to, reader)
	_, _ = to.Close(), from.Close()
}

type slowReader struct {
	from io.Reader
	rate int
	// owed is the time that the bytes since the last pause should have taken.
	owed time.Duration
}

func (r *slowReader) Read(p []byte) (int, error) {
	n, err := r.from.Read(p)
	r.owed += time.Duration(n) * time.Second / time.Duration(r.rate)
	if r.owed > 5*time.Millisecond {
		time.Sleep(r.owed)
		r.owed = 0
	}
	return n, err
}
