package testbed

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"testing"

	"github.com/nats-io/jwt/v2"
	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"
	"github.com/stretchr/testify/require"
)

// OldestNATS is the oldest server that Ledgerhook supports. `make oldest-nats` builds it.
const OldestNATS = "v2.12.1"

// StartNATSWith returns a running server with a configuration file's text. The text of its jetstream block is apart,
// because the block also needs a folder.
func StartNATSWith(tb testing.TB, config, jetStream string) *NATS {
	tb.Helper()
	n := NewNATS(tb)
	n.Configure(config, jetStream)
	n.Start()
	return n
}

// Configure replaces the Options with those of a configuration file, as StartNATSWith takes it.
func (n *NATS) Configure(config, jetStream string) {
	n.tb.Helper()
	options, err := server.ProcessConfigFile(n.configFile(config, jetStream))
	require.NoError(n.tb, err)
	options.NoLog, options.NoSigs = true, true
	n.Options = options
}

func (n *NATS) configFile(config, jetStream string) string {
	return save(n.tb, fmt.Appendf(nil, "listen: \"127.0.0.1:%d\"\njetstream {\nstore_dir: %q\n%s\n}\n%s\n", n.Options.Port, n.Options.StoreDir, jetStream, config))
}

// Account returns the configuration of a server whose clients all use one account with the given JetStream limits.
func Account(limits string) string {
	return fmt.Sprintf("accounts { A { jetstream: { %s }, users: [{user: u, password: p}] } }\nno_auth_user: u", limits)
}

// RestartWithAccount starts the servers again with an operator and one account, which has the limits in each of the
// tiers, or without tiers if none is named. It returns the option with which to connect.
func RestartWithAccount(tb testing.TB, nodes []*NATS, limits jwt.JetStreamLimits, tiers ...string) nats.Option {
	tb.Helper()
	first := nodes[0]
	creds := first.requireOperator(func(account *jwt.OperatorLimits) {
		if len(tiers) == 0 {
			account.JetStreamLimits = limits
		}
		for _, tier := range tiers {
			account.JetStreamTieredLimits[tier] = limits
		}
	})
	for _, n := range nodes {
		n.Stop()
		n.Options.StoreDir = tb.TempDir()
		n.Options.TrustedKeys, n.Options.AccountResolver = first.Options.TrustedKeys, first.Options.AccountResolver
		n.Options.SystemAccount = first.Options.SystemAccount
		tb.Cleanup(n.Stop) // before the new folder is removed
	}
	for _, n := range nodes {
		n.Start()
	}
	return nats.UserCredentials(creds)
}

// StartLeaf returns a server with the JetStream domain "hub", and a leaf node of it that has a domain of its own.
func StartLeaf(tb testing.TB) (hub, leaf *NATS) {
	tb.Helper()
	address := Address(tb)
	hub = StartNATSWith(tb, fmt.Sprintf("leafnodes { listen: %q }", address), "domain: hub")
	leaf = StartNATSWith(tb, fmt.Sprintf("leafnodes { remotes: [{url: \"nats://%s\"}] }", address), "domain: leaf")
	Eventually(tb, "the leaf node to connect", func() bool { return hub.server.NumLeafNodes() > 0 && leaf.server.NumLeafNodes() > 0 })
	return hub, leaf
}

// StartOldestNATS is StartNATSWith for OldestNATS, which runs as a process. It returns the server's URL.
func StartOldestNATS(tb testing.TB, config, jetStream string) string {
	tb.Helper()
	_, source, _, _ := runtime.Caller(0)
	binary := filepath.Join(filepath.Dir(source), "../../../bin/nats-server-"+OldestNATS, "nats-server")
	if _, err := os.Stat(binary); err != nil {
		Missing(tb, "NATS "+OldestNATS+", which `make oldest-nats` builds,")
	}
	n := NewNATS(tb)
	process := exec.CommandContext(tb.Context(), binary, "-c", n.configFile(config, jetStream))
	require.NoError(tb, process.Start())
	tb.Cleanup(func() { _ = process.Wait() }) // the end of the test's context has killed it
	Eventually(tb, "NATS to listen", func() bool {
		conn, err := new(net.Dialer).DialContext(tb.Context(), "tcp", fmt.Sprint("127.0.0.1:", n.Options.Port))
		return err == nil && conn.Close() == nil
	})
	return n.URL
}
