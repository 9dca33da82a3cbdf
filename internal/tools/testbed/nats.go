package testbed

import (
	"context"
	"fmt"
	"net"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/streams"
)

// A NATS is a server with JetStream on disk, which can be stopped and started again.
type NATS struct {
	URL string
	// Options are used by the next Start.
	Options *server.Options

	tb     testing.TB
	server *server.Server
}

// NewNATS returns a server that has not been started.
func NewNATS(tb testing.TB) *NATS {
	tb.Helper()
	address := Address(tb)
	n := &NATS{tb: tb, URL: "nats://" + address, Options: &server.Options{
		Host: "127.0.0.1", Port: portOf(address), JetStream: true, StoreDir: tb.TempDir(), NoLog: true, NoSigs: true,
	}}
	tb.Cleanup(n.Stop)
	return n
}

// StartNATS returns a running server without streams.
func StartNATS(tb testing.TB) *NATS {
	tb.Helper()
	n := NewNATS(tb)
	n.Start()
	return n
}

// StartCluster returns three running servers, and their URLs as one.
func StartCluster(tb testing.TB) (nodes []*NATS, url string) {
	tb.Helper()
	var routes, urls []string
	for i := range 3 {
		n, route := NewNATS(tb), Address(tb)
		n.Options.ServerName = fmt.Sprint("node", i)
		n.Options.Cluster = server.ClusterOpts{Name: "test", Host: "127.0.0.1", Port: portOf(route)}
		nodes, routes, urls = append(nodes, n), append(routes, "nats://"+route), append(urls, n.URL)
	}
	for _, n := range nodes {
		n.Options.Routes = server.RoutesFromStr(strings.Join(routes, ","))
		n.Start()
	}
	return nodes, strings.Join(urls, ",")
}

// Name is the server's name in its cluster.
func (n *NATS) Name() string { return n.Options.ServerName }

// Start returns once the server takes connections.
func (n *NATS) Start() {
	n.tb.Helper()
	awaitRelease(n.tb, n.Options.Port)
	var err error
	n.server, err = server.NewServer(n.Options.Clone())
	require.NoError(n.tb, err)
	n.server.Start()
	require.True(n.tb, n.server.ReadyForConnections(Timeout), "NATS did not start")
}

// Stop returns once the server has stopped.
func (n *NATS) Stop() {
	if n.server != nil {
		n.server.Shutdown()
		n.server.WaitForShutdown()
		n.server = nil
	}
}

// Connect returns a connection that reconnects until the test ends.
func Connect(tb testing.TB, url string, options ...nats.Option) jetstream.JetStream {
	tb.Helper()
	options = append(options, nats.Timeout(Timeout), nats.MaxReconnects(-1), nats.ReconnectWait(50*time.Millisecond),
		nats.ErrorHandler(func(*nats.Conn, *nats.Subscription, error) {}))
	nc, err := nats.Connect(url, options...)
	require.NoError(tb, err)
	tb.Cleanup(nc.Close)
	js, err := jetstream.New(nc)
	require.NoError(tb, err)
	return js
}

// Streams returns a connection to a new server that has Ledgerhook's streams.
func Streams(tb testing.TB, settings streams.Settings) jetstream.JetStream {
	tb.Helper()
	js := Connect(tb, StartNATS(tb).URL)
	_, err := streams.Ensure(context.Background(), js, settings)
	require.NoError(tb, err)
	return js
}

func portOf(address string) int {
	_, digits, _ := net.SplitHostPort(address)
	port, _ := strconv.Atoi(digits)
	return port
}
