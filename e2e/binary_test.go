// Package e2e tests the built binary as its users run it.
package e2e

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
)

var (
	buildDir string
	// plainBinary is for tests under heavy load, which the race detector would slow tenfold.
	plainBinary = sync.OnceValues(func() (string, error) { return build("ledgerhook") })
	// checkedBinary has the race detector if the tests have.
	checkedBinary = sync.OnceValues(func() (string, error) {
		if info, _ := debug.ReadBuildInfo(); slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
			return build("ledgerhook-race", "-race")
		}
		return plainBinary()
	})
)

func TestMain(m *testing.M) {
	var err error
	if buildDir, err = os.MkdirTemp("", "ledgerhook-e2e-"); err != nil {
		panic(err)
	}
	defer os.RemoveAll(buildDir)
	m.Run()
}

func build(name string, flags ...string) (string, error) {
	path := filepath.Join(buildDir, name)
	args := slices.Concat([]string{"build", "-ldflags=-w", "-o", path}, flags, []string{"../cmd/ledgerhook"})
	if output, err := exec.CommandContext(context.Background(), "go", args...).CombinedOutput(); err != nil {
		return "", fmt.Errorf("%w: %s", err, output)
	}
	return path, nil
}

// env holds variables. A name without an underscore in front gets LEDGERHOOK_,
// and one with loses the underscore.
type env map[string]string

func (e env) environ() []string {
	variables := []string{"GORACE=atexit_sleep_ms=0", "TMPDIR=" + os.TempDir()}
	for name, value := range e {
		if foreign, ok := strings.CutPrefix(name, "_"); ok {
			variables = append(variables, foreign+"="+value)
		} else {
			variables = append(variables, "LEDGERHOOK_"+name+"="+value)
		}
	}
	return variables
}

// output is what a process has written so far.
type output struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (o *output) Write(p []byte) (int, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.text.Write(p)
}

func (o *output) String() string {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.text.String()
}

// A child is a running ledgerhook, which is killed when the test ends.
type child struct {
	t              testing.TB
	cmd            *exec.Cmd
	stdout, stderr output
	exited         chan struct{}
}

func spawn(t testing.TB, binary func() (string, error), settings env, stdin string, args ...string) *child {
	t.Helper()
	path, err := binary()
	require.NoError(t, err)
	c := &child{t: t, cmd: exec.CommandContext(context.Background(), path, args...), exited: make(chan struct{})}
	c.cmd.Env, c.cmd.Dir = settings.environ(), t.TempDir()
	c.cmd.Stdin, c.cmd.Stdout, c.cmd.Stderr = strings.NewReader(stdin), &c.stdout, &c.stderr
	require.NoError(t, c.cmd.Start())
	go func() {
		defer close(c.exited)
		_ = c.cmd.Wait()
	}()
	t.Cleanup(func() {
		c.kill()
		log := c.stderr.String()
		if strings.Contains(log, "DATA RACE") || strings.Contains(log, "panic") {
			t.Errorf("ledgerhook %v is at fault:\n%s", args, log)
		} else if t.Failed() {
			t.Logf("ledgerhook %v:\n%s", args, log[max(0, len(log)-3000):])
		}
	})
	return c
}

func (c *child) kill() {
	_ = c.cmd.Process.Kill()
	<-c.exited
}

func (c *child) hasExited() bool {
	select {
	case <-c.exited:
		return true
	default:
		return false
	}
}

// wait returns the exit code.
func (c *child) wait() int {
	c.t.Helper()
	testbed.Eventually(c.t, "the process to end", c.hasExited)
	return c.cmd.ProcessState.ExitCode()
}

func (c *child) waitForLog(text string) {
	c.t.Helper()
	testbed.Eventually(c.t, "the log to say "+text, func() bool { return strings.Contains(c.stderr.String(), text) })
}

// waitForOutput waits for a pattern on standard output.
func (c *child) waitForOutput(pattern string) {
	c.t.Helper()
	testbed.Eventually(c.t, "output that matches "+pattern, func() bool { return regexp.MustCompile(pattern).MatchString(c.stdout.String()) })
}

type result struct {
	code           int
	stdout, stderr string
}

// command runs ledgerhook to its end.
func command(t testing.TB, settings env, stdin string, args ...string) result {
	t.Helper()
	c := spawn(t, checkedBinary, settings, stdin, args...)
	return result{c.wait(), c.stdout.String(), c.stderr.String()}
}

func writeFile(t *testing.T, name string, content []byte) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	require.NoError(t, os.WriteFile(path, content, 0o600))
	return path
}
