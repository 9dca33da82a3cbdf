// Package scratchdb runs a throwaway PostgreSQL server on loopback, for the tests and the benchmark.
package scratchdb

import (
	"context"
	_ "embed"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"slices"
	"strconv"
	"syscall"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/ledgerhook/ledgerhook/internal/platform/backoff"
)

// BlnkTables creates the two tables of Blnk that Ledgerhook reads, with the columns of Blnk 0.15.
//
//go:embed blnk.sql
var BlnkTables string

// Password is that of the superuser, postgres.
const Password = "scratch-Passw0rd"

const startTimeout = time.Minute

// ErrNotInstalled is returned if PostgreSQL's server programs cannot be found.
var ErrNotInstalled = errors.New("PostgreSQL's server is not installed: initdb is neither on the PATH nor under /usr/lib/postgresql")

// A Server keeps its address and its data across restarts. It is not safe for concurrent use.
type Server struct {
	// Settings, such as "wal_level=logical", are used by the next Start.
	Settings []string

	address, programs, dir string
	// owner is the user that PostgreSQL runs as. It is set only when we run as root, because PostgreSQL refuses to
	// run as root.
	owner  *syscall.Credential
	server *exec.Cmd
	exited chan struct{}
}

// Programs returns the folder that has initdb and postgres.
func Programs() (string, error) {
	if path, err := exec.LookPath("initdb"); err == nil {
		return filepath.Dir(path), nil
	}
	found, _ := filepath.Glob("/usr/lib/postgresql/*/bin/initdb") // the pattern is valid
	if len(found) == 0 {
		return "", ErrNotInstalled
	}
	return filepath.Dir(slices.Max(found)), nil
}

// New creates the data of a server that has not been started. The caller ends it with Remove.
func New(ctx context.Context, address string, settings ...string) (s *Server, err error) {
	s = &Server{Settings: settings, address: address}
	if s.programs, err = Programs(); err != nil {
		return nil, err
	}
	if s.dir, err = os.MkdirTemp("", "ledgerhook-postgres-"); err != nil {
		return nil, fmt.Errorf("create a folder for PostgreSQL: %w", err)
	}
	if err := s.initialize(ctx); err != nil {
		return nil, errors.Join(err, s.Remove())
	}
	return s, nil
}

func (s *Server) initialize(ctx context.Context) error {
	passwordFile := filepath.Join(s.dir, "password")
	if err := os.WriteFile(passwordFile, []byte(Password), 0o600); err != nil {
		return fmt.Errorf("write PostgreSQL's password file: %w", err)
	}
	if os.Geteuid() == 0 {
		owner, err := user.Lookup("postgres")
		if err != nil {
			return fmt.Errorf("PostgreSQL does not run as root: %w", err)
		}
		uid, _ := strconv.ParseUint(owner.Uid, 10, 31) // on Unix both are numbers
		gid, _ := strconv.ParseUint(owner.Gid, 10, 31)
		s.owner = &syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)}
		if err := errors.Join(os.Chown(s.dir, int(uid), int(gid)), os.Chown(passwordFile, int(uid), int(gid))); err != nil {
			return fmt.Errorf("give PostgreSQL's folder to the user postgres: %w", err)
		}
	}
	initdb := s.command(ctx, "initdb", "-U", "postgres", "-A", "password", "--pwfile", passwordFile, "-E", "UTF8", "--no-locale", "--no-sync", "-D", "data")
	if output, err := initdb.CombinedOutput(); err != nil {
		return fmt.Errorf("initdb: %w: %s", err, output)
	}
	return nil
}

func (s *Server) command(ctx context.Context, program string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, filepath.Join(s.programs, program), args...) //nolint:gosec // PostgreSQL's own programs
	cmd.Dir, cmd.SysProcAttr = s.dir, &syscall.SysProcAttr{Credential: s.owner}
	return cmd
}

// URL returns the connection URL for a role and a database. The URL contains Password, so every role must be
// created with that password.
func (s *Server) URL(role, database string) string {
	return fmt.Sprintf("postgres://%s:%s@%s/%s?sslmode=disable", role, Password, s.address, database)
}

// Start returns once the server takes connections.
func (s *Server) Start(ctx context.Context) error {
	host, port, err := net.SplitHostPort(s.address)
	if err != nil {
		return err
	}
	args := []string{"-D", "data", "-h", host, "-p", port, "-k", ""}
	for _, setting := range s.Settings {
		args = append(args, "-c", setting)
	}
	logName := filepath.Join(s.dir, "log")
	log, err := os.Create(logName) //nolint:gosec // in our own folder
	if err != nil {
		return fmt.Errorf("create PostgreSQL's log file: %w", err)
	}
	defer log.Close()
	server, exited := s.command(context.WithoutCancel(ctx), "postgres", args...), make(chan struct{})
	server.Stderr = log
	if err := server.Start(); err != nil {
		return fmt.Errorf("start PostgreSQL: %w", err)
	}
	s.server, s.exited = server, exited
	waiting, cancel := context.WithTimeout(ctx, startTimeout)
	defer cancel()
	go func() {
		_ = server.Wait() // its log says more than its exit code
		cancel()
		close(exited)
	}()
	for {
		conn, err := pgx.Connect(waiting, s.URL("postgres", "postgres"))
		if err == nil {
			return conn.Close(ctx)
		}
		if !backoff.Sleep(waiting, 20*time.Millisecond) {
			text, _ := os.ReadFile(logName) //nolint:gosec // in our own folder
			return fmt.Errorf("PostgreSQL did not start: %w: %s", err, text)
		}
	}
}

// Crash ends the server at once, so that the next Start has to recover from the WAL.
func (s *Server) Crash() {
	if s.server != nil {
		_ = s.server.Process.Signal(syscall.SIGQUIT) // it may have ended
		<-s.exited
		s.server = nil
	}
}

// Remove ends the server, and deletes its data.
func (s *Server) Remove() error {
	s.Crash()
	return os.RemoveAll(s.dir)
}
