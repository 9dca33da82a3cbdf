package e2e

import (
	"context"
	"fmt"
	"io"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
)

// A readersTerminal is one bash session in an empty folder, in which a test types the commands of a page.
// It replaces each address in a command with one that belongs to the test, and changes it back in the output.
type readersTerminal struct {
	t     *testing.T
	dir   string
	input io.Writer
	// statuses has one line for each command that has ended.
	statuses output
	typed    int
	// addresses maps an address on the page to the test's own.
	addresses map[string]string
}

// openTerminal starts the session with the variables. Each entry of servers names an address on the page, and
// the address of a server that the test has started in its place.
func openTerminal(t *testing.T, variables env, servers map[string]string) *readersTerminal {
	t.Helper()
	testbed.Tool(t, "curl")
	binary, err := plainBinary()
	require.NoError(t, err)
	term := &readersTerminal{t: t, dir: t.TempDir(), addresses: map[string]string{}}
	maps.Copy(term.addresses, servers)
	settings := env{
		"_PATH":       filepath.Dir(binary) + string(os.PathListSeparator) + os.Getenv("PATH"),
		"HTTP_ADDR":   term.ownAddress("127.0.0.1:8080"),
		"URL":         "http://" + term.ownAddress("127.0.0.1:8080"),
		"HEALTH_ADDR": term.ownAddress("127.0.0.1:8081"),
		"NATS_LISTEN": term.ownAddress("127.0.0.1:4222"),
	}
	maps.Copy(settings, variables)

	shell := exec.CommandContext(context.Background(), testbed.Tool(t, "bash"), "--norc", "-o", "pipefail")
	shell.Dir, shell.Env, shell.Stdout = term.dir, settings.environ(), &term.statuses
	// In a process group of its own, the shell can be killed together with its background jobs.
	shell.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	term.input, err = shell.StdinPipe()
	require.NoError(t, err)
	require.NoError(t, shell.Start())
	t.Cleanup(func() {
		_ = syscall.Kill(-shell.Process.Pid, syscall.SIGKILL)
		_ = shell.Wait()
		if t.Failed() {
			log, _ := os.ReadFile(filepath.Join(term.dir, "serve.log")) // not every page has one
			t.Logf("serve.log:\n%s", log[max(0, len(log)-3000):])
		}
	})
	return term
}

func (term *readersTerminal) ownAddress(onPage string) string {
	if term.addresses[onPage] == "" {
		term.addresses[onPage] = testbed.Address(term.t)
	}
	return term.addresses[onPage]
}

var (
	loopbackAddress = regexp.MustCompile(`127\.0\.0\.1:\d+`)
	hostOfURL       = regexp.MustCompile(`://(?:[^@/\s]*@)?([^/\s'"]*)`)
)

// enter types a command, waits for it to end, and returns its exit code and its number.
func (term *readersTerminal) enter(command string) (code, number int) {
	term.t.Helper()
	for _, url := range hostOfURL.FindAllStringSubmatch(command, -1) {
		require.Equal(term.t, loopbackAddress.FindString(url[1]), url[1], "a tested command may name only 127.0.0.1 with a port: %s", command)
	}
	// No setting changes the address of listen. If the page gives --addr too, that later flag wins.
	command = strings.ReplaceAll(command, "ledgerhook listen", "ledgerhook listen --addr 127.0.0.1:9000")
	command = loopbackAddress.ReplaceAllStringFunc(command, term.ownAddress)

	term.typed++
	_, err := fmt.Fprintf(term.input, "{ %s\n} </dev/null >.output-%d 2>&1; echo $?\n", command, term.typed)
	require.NoError(term.t, err)
	testbed.Eventually(term.t, "the end of: "+command, func() bool { return strings.Count(term.statuses.String(), "\n") == term.typed })
	code, err = strconv.Atoi(strings.Fields(term.statuses.String())[term.typed-1])
	require.NoError(term.t, err)
	return code, term.typed
}

// outputOf returns what the command with the number has printed so far, with the page's addresses.
func (term *readersTerminal) outputOf(number int) string {
	term.t.Helper()
	text, err := os.ReadFile(filepath.Join(term.dir, fmt.Sprint(".output-", number)))
	require.NoError(term.t, err)
	var pairs []string
	for onPage, own := range term.addresses {
		pairs = append(pairs, own, onPage)
	}
	return strings.NewReplacer(pairs...).Replace(string(text))
}

// onlyReads matches the commands that are safe to repeat. A test types faster than a person, so it repeats them
// until the work that they report has been done.
var onlyReads = regexp.MustCompile(`^(cat|grep|ledgerhook (audit|trace|blnk check|\S+ (get|list)))\b|--dry-run`)

// follow types every command in the page's console blocks. Each must exit with 0, and print what the page shows.
func (term *readersTerminal) follow(page testbed.Page) {
	term.t.Helper()
	steps := consoleSteps(strings.Join(page.Blocks("console"), ""))
	require.NotEmpty(term.t, steps)
	for _, step := range steps {
		deadline := time.Now().Add(testbed.Timeout)
		testbed.Within(term.t, 2*testbed.Timeout, step.command, func() bool {
			code, number := term.enter(step.command)
			got := term.outputOf(number)
			if code == 0 && shows(step.output, got) {
				return true
			}
			if !onlyReads.MatchString(step.command) || time.Now().After(deadline) {
				term.t.Fatalf("%s:\n$ %s\nThe page shows:\n%s\nIt exited with %d, and printed:\n%s", page.Path, step.command, step.output, code, got)
			}
			return false
		})
	}
}

// A consoleStep is a command on a page, and the output that the page shows below it.
type consoleStep struct{ command, output string }

// consoleSteps splits a transcript at each "$ ". A command goes on after a backslash, and to the end of a here-document.
func consoleSteps(transcript string) (steps []consoleStep) {
	command := regexp.MustCompile(`^(?s:[^\n]*<<'SQL'\n.*?\nSQL\n)|^(?:.*\\\n)*.*\n`)
	for _, text := range regexp.MustCompile(`(?m)^\$ `).Split(transcript, -1)[1:] {
		typed := command.FindString(text)
		steps = append(steps, consoleStep{command: strings.TrimSpace(typed), output: text[len(typed):]})
	}
	return steps
}

// varying matches what differs from run to run: generated ids and tokens, dates, times of day, and measured
// durations. Its first group, if any, is a prefix that must not differ.
var varying = regexp.MustCompile(`\b((?:whep|msg|mon|hook|evt)_|token=)[A-Za-z0-9-]{20,}` +
	`|\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(?:\.\d+)?Z?|\d\d:\d\d:\d\d|\([\d.]+[mµ]?s\)`)

// shows reports whether a page's text describes the output. The width of white space may differ, as may whatever
// varying matches. An ellipsis on the page stands for any part of one line.
func shows(onPage, output string) bool {
	normalize := func(text string) string {
		var lines []string
		for line := range strings.Lines(varying.ReplaceAllString(strings.TrimSpace(text), "${1}*")) {
			lines = append(lines, strings.Join(strings.Fields(line), " "))
		}
		return strings.Join(lines, "\n")
	}
	pattern := strings.ReplaceAll(regexp.QuoteMeta(normalize(onPage)), "…", ".*")
	return regexp.MustCompile("^" + pattern + "$").MatchString(normalize(output))
}
