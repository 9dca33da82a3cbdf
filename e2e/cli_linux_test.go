package e2e

import (
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

// onTerminal runs a command as an interactive shell does, in a process group of its own: see runOnTerminal.
func onTerminal(a *app, typed string, args ...string) result {
	a.t.Helper()
	return runOnTerminal(a, &unix.SysProcAttr{Setpgid: true}, typed, args...)
}

// runOnTerminal runs a command on a pseudo-terminal of 80 columns, on which typed has been typed. The result's stdout is
// the whole screen.
func runOnTerminal(a *app, process *unix.SysProcAttr, typed string, args ...string) result {
	a.t.Helper()
	keyboard, err := os.OpenFile("/dev/ptmx", os.O_RDWR|unix.O_NOCTTY, 0)
	require.NoError(a.t, err)
	defer keyboard.Close()
	fd := int(keyboard.Fd())
	require.NoError(a.t, unix.IoctlSetPointerInt(fd, unix.TIOCSPTLCK, 0))
	require.NoError(a.t, unix.IoctlSetWinsize(fd, unix.TIOCSWINSZ, &unix.Winsize{Row: 24, Col: 80}))
	number, err := unix.IoctlGetUint32(fd, unix.TIOCGPTN)
	require.NoError(a.t, err)
	tty, err := os.OpenFile(fmt.Sprint("/dev/pts/", number), os.O_RDWR|unix.O_NOCTTY, 0)
	require.NoError(a.t, err)

	path, err := a.binary()
	require.NoError(a.t, err)
	cmd := exec.CommandContext(a.t.Context(), path, args...)
	cmd.Env, cmd.Stdin, cmd.Stdout, cmd.Stderr = a.env.environ(), tty, tty, tty
	cmd.SysProcAttr = process
	require.NoError(a.t, cmd.Start())
	require.NoError(a.t, tty.Close())
	_, _ = keyboard.WriteString(typed + "\x04") // Ctrl-D, so that an unexpected question cannot hang the test
	screen, _ := io.ReadAll(keyboard)           // the read fails once the command has ended
	_ = cmd.Wait()
	return result{code: cmd.ProcessState.ExitCode(), stdout: strings.ReplaceAll(string(screen), "\r", "")}
}

func TestOnATerminalTablesFitAndADeletionAsksFirst(t *testing.T) {
	t.Parallel()
	a := serve(t, nil)
	url := testbed.NewReceiver(t, nil).URL + "/webhooks/of/the/ledger"
	var ids []string
	for range 3 {
		id := printed[client.Endpoint](a, "endpoints", "create", "--url", url).ID
		succeeds(a, "endpoints", "pause", id)
		ids = append(ids, id)
	}
	a.emit("a.b", "1")
	a.emit("a.b", "2")
	testbed.Eventually(t, "the backlog", func() bool { return len(printed[[]client.Delivery](a, "deliveries", "list")) == 6 })

	for _, args := range [][]string{{"endpoints", "list"}, {"deliveries", "list"}} {
		screen := onTerminal(a, "", args...).stdout
		assert.Contains(t, screen, ids[0])
		for line := range strings.SplitSeq(screen, "\n") {
			assert.LessOrEqual(t, len(line), 80, line)
		}
	}
	assert.Regexp(t, ids[0]+` .* `+url+"\n", succeeds(a, "endpoints", "list").stdout)

	refused := onTerminal(a, "n\n", "endpoints", "delete", ids[0])
	assert.Equal(t, 1, refused.code)
	assert.Regexp(t, `(?s)It has 2 waiting deliveries.*Continue\? \[y/N\].*nothing was changed`, refused.stdout)
	assert.Len(t, printed[[]client.Endpoint](a, "endpoints", "list"), 3)

	assert.Zero(t, onTerminal(a, "Yes\n", "endpoints", "delete", ids[0]).code)
	assert.Zero(t, onTerminal(a, "", "endpoints", "delete", ids[1], "--yes").code)
	script := succeeds(a, "endpoints", "delete", ids[2])
	assert.Equal(t, "Deleted.\n", script.stdout)
	assert.Contains(t, script.stderr, "2 waiting deliveries")
	assert.Empty(t, printed[[]client.Endpoint](a, "endpoints", "list"))
}

func TestTablesKeepTheReleasedColumnsInAPipe(t *testing.T) {
	t.Parallel()
	a := serve(t, nil)
	a.emit("a.b", `{"id":"pay_1","reference":"INV 1"}`)
	assert.Regexp(t, `^SEQ +STORED +TENANT +TYPE +ID +TRANSACTION\n1 +\S+ +default +a.b +\S+ +-\n$`, succeeds(a, "events", "list").stdout)
	assert.Regexp(t, `(?s)pay_1.*INV 1`, onTerminal(a, "", "events", "list").stdout)

	a.createEndpoint("default", testbed.NewReceiver(t, nil).URL, "")
	assert.Regexp(t, `^ENDPOINT +TENANT +OWED +DELIVERED +WAITING +FAILED +EXPIRED +UNACCOUNTED\n`, succeeds(a, "audit").stdout)
	assert.NotContains(t, succeeds(a, "status").stdout, "FULL IN")
	assert.Contains(t, onTerminal(a, "", "status").stdout, "FULL IN")

	succeeds(a, "keys", "create", "--name", "billing")
	assert.Regexp(t, `^ID +CREATED +NAME\nkey_\S+ +\S+ +billing\n$`, succeeds(a, "keys", "list").stdout)
	assert.Contains(t, onTerminal(a, "", "keys", "list").stdout, "read,manage")
}

func TestAScriptOnATerminalIsNotAsked(t *testing.T) {
	t.Parallel()
	a := serve(t, nil)
	id := a.createEndpoint("default", testbed.NewReceiver(t, nil).URL, "")
	script := runOnTerminal(a, nil, "", "endpoints", "delete", id)
	assert.Zero(t, script.code, script.stdout)
	assert.NotContains(t, script.stdout, "Continue?")
	assert.Empty(t, printed[[]client.Endpoint](a, "endpoints", "list"))
}
