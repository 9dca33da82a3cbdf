package deploy_test

import (
	"fmt"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// A postgres is a server of one test's own, which stands in for a ledger's database.
type postgres struct {
	t             *testing.T
	programs, dir string
	url           string
	// owner is set when the test runs as root, which PostgreSQL refuses to do.
	owner *syscall.Credential
}

// postgresPrograms returns the folder that has initdb. Without it the test is
// skipped, unless TEST_TOOLS says that every tool is installed.
func postgresPrograms(t *testing.T) string {
	t.Helper()
	if path, err := exec.LookPath("initdb"); err == nil {
		path, err = filepath.EvalSymlinks(path)
		require.NoError(t, err)
		return filepath.Dir(path)
	}
	found, err := filepath.Glob("/usr/lib/postgresql/*/bin/initdb")
	require.NoError(t, err)
	if len(found) == 0 {
		require.Empty(t, os.Getenv("TEST_TOOLS"), "PostgreSQL is not installed")
		t.Skip("left out: PostgreSQL is not installed")
	}
	return filepath.Dir(slices.Max(found))
}

// startPostgres listens on the port 5432 of a loopback address that no cluster uses.
func startPostgres(t *testing.T) *postgres {
	t.Helper()
	host := newNetwork() + "1"
	p := &postgres{t: t, programs: postgresPrograms(t), url: "postgres://postgres@" + host + ":5432/postgres?sslmode=disable"}
	// The user postgres could not enter a folder of t.TempDir.
	dir, err := os.MkdirTemp("", "ledgerhook-postgres-")
	require.NoError(t, err)
	p.dir = dir
	t.Cleanup(func() { require.NoError(t, os.RemoveAll(dir)) })
	if os.Geteuid() == 0 {
		p.handOver("postgres")
	}
	out, err := p.command("initdb", "-U", "postgres", "-A", "trust", "-E", "UTF8", "--no-locale", "--no-sync", "-D", "data").CombinedOutput()
	require.NoError(t, err, "%s", out)

	server := p.command("postgres", "-D", "data", "-h", host, "-p", "5432", "-k", dir, "-c", "wal_level=logical", "-c", "fsync=off")
	server.Cancel = func() error { return server.Process.Signal(syscall.SIGQUIT) }
	require.NoError(t, server.Start())
	t.Cleanup(func() { _ = server.Wait() }) // the test's context has ended it
	within(t, time.Minute, "PostgreSQL", func() bool { return p.command("pg_isready", "-h", dir, "-p", "5432").Run() == nil })
	return p
}

// handOver gives the folder to a user, who then runs every program.
func (p *postgres) handOver(name string) {
	owner, err := user.Lookup(name)
	require.NoError(p.t, err)
	uid, err := strconv.Atoi(owner.Uid)
	require.NoError(p.t, err)
	gid, err := strconv.Atoi(owner.Gid)
	require.NoError(p.t, err)
	require.NoError(p.t, os.Chown(p.dir, uid, gid))
	p.owner = &syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)}
}

func (p *postgres) command(program string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(p.t.Context(), filepath.Join(p.programs, program), args...)
	cmd.Dir, cmd.SysProcAttr = p.dir, &syscall.SysProcAttr{Credential: p.owner, Pdeathsig: syscall.SIGQUIT}
	return cmd
}

// sql runs statements, and returns what they print.
func (p *postgres) sql(statements string) string {
	p.t.Helper()
	psql := p.command("psql", "-XAtq", "-v", "ON_ERROR_STOP=1", p.url)
	psql.Stdin = strings.NewReader(statements)
	out, err := psql.CombinedOutput()
	require.NoError(p.t, err, "%s", out)
	return strings.TrimSpace(string(out))
}

// pay commits a transaction to Blnk's tables and a row to the outbox. Their events have the name in their data.
func (p *postgres) pay(name string) {
	p.t.Helper()
	p.sql(fmt.Sprintf(`SELECT blnk.pay('txn_%s', 'bln_a', 'bln_b', 100);
		INSERT INTO ledgerhook_outbox (type, data) VALUES ('payout.new', '"payout_%[1]s"');`, name))
}
