package deploy_test

import (
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// A single is one process with NATS embedded, on the default settings.
type single struct {
	t                 *testing.T
	env               []string
	nats, health, log string
	cmd               *exec.Cmd
}

func newSingle(t *testing.T, data string) *single {
	t.Helper()
	var addresses []string
	for range 3 {
		listener, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
		require.NoError(t, err)
		defer listener.Close()
		addresses = append(addresses, listener.Addr().String())
	}
	return &single{t: t, nats: addresses[0], health: addresses[1], log: filepath.Join(t.TempDir(), "log"), env: []string{
		"LEDGERHOOK_DATA_DIR=" + data, "LEDGERHOOK_NATS_LISTEN=" + addresses[0], "LEDGERHOOK_HEALTH_ADDR=" + addresses[1],
		"LEDGERHOOK_HTTP_ADDR=" + addresses[2], "LEDGERHOOK_URL=http://" + addresses[2],
	}}
}

func (s *single) command(args ...string) *exec.Cmd {
	cmd := exec.CommandContext(s.t.Context(), filepath.Join(binaries(s.t), "ledgerhook"), args...)
	cmd.Env = s.env
	return cmd
}

func (s *single) start() {
	log, err := os.OpenFile(s.log, os.O_CREATE|os.O_WRONLY|os.O_APPEND, 0o600)
	require.NoError(s.t, err)
	defer log.Close()
	s.cmd = s.command("serve")
	s.cmd.Stderr = log
	require.NoError(s.t, s.cmd.Start())
	within(s.t, time.Minute, "the process to be ready", func() bool {
		request, err := http.NewRequestWithContext(s.t.Context(), http.MethodGet, "http://"+s.health+"/readyz", nil)
		require.NoError(s.t, err)
		response, err := http.DefaultClient.Do(request)
		return err == nil && response.Body.Close() == nil && response.StatusCode == http.StatusOK
	})
}

func (s *single) kill() {
	_ = s.cmd.Process.Kill() // it may have ended
	_ = s.cmd.Wait()         // it reports the kill
}

func (s *single) connect() jetstream.JetStream {
	nc, err := nats.Connect("nats://"+s.nats, nats.NoReconnect())
	require.NoError(s.t, err)
	s.t.Cleanup(nc.Close)
	js, err := jetstream.New(nc, jetstream.WithDefaultTimeout(time.Minute))
	require.NoError(s.t, err)
	return js
}

// The publishers are many, so that the server stores their events in groups.
func TestAPowerCutLosesNothingThatTheEmbeddedServerHasAcknowledged(t *testing.T) {
	dir := t.TempDir()
	d, err := newDisk(t, filepath.Join(dir, "disk.img"), filepath.Join(dir, "disk"), 1<<30)
	if err != nil || !*useLoopDevices {
		t.Skip("Left out: this needs a loop device and a mount.", err)
	}
	s := newSingle(t, filepath.Join(d.path, "data"))
	s.start()
	defer func() {
		s.kill()
		if text, _ := os.ReadFile(s.log); t.Failed() {
			t.Log(string(text))
		}
	}()

	var mu sync.Mutex
	acknowledged := map[uint64]string{}
	count := func() int {
		mu.Lock()
		defer mu.Unlock()
		return len(acknowledged)
	}
	for cut := range 3 {
		js, before := s.connect(), count()
		var publishers sync.WaitGroup
		for p := range 64 {
			publishers.Go(func() {
				for n := 0; ; n++ {
					event := fmt.Sprintf(`{"event":"payout.new","eventId":"%d-%d-%d","data":{}}`, cut, p, n)
					ack, err := js.Publish(t.Context(), "ledger.default.payout.new", []byte(event))
					if err != nil {
						return
					}
					mu.Lock()
					assert.Empty(t, acknowledged[ack.Sequence], "a sequence was given out twice")
					acknowledged[ack.Sequence] = event
					mu.Unlock()
				}
			})
		}
		within(t, time.Minute, "events to be acknowledged", func() bool { return count() > before+500 })
		require.NoError(t, s.cmd.Process.Signal(syscall.SIGSTOP))
		restorePower := d.cutPower()
		s.kill()
		publishers.Wait()
		restorePower()
		s.start()
	}

	log, err := s.connect().Stream(t.Context(), "LEDGER")
	require.NoError(t, err)
	grouped := 0
	for sequence, event := range acknowledged {
		msg, err := log.GetMsg(t.Context(), sequence)
		require.NoError(t, err, "sequence %d", sequence)
		require.Equal(t, event, string(msg.Data))
		if msg.Header.Get("Nats-Batch-Id") != "" {
			grouped++
		}
	}
	assert.Positive(t, grouped)
	out, err := s.command("damage").CombinedOutput()
	require.NoError(t, err, "%s", out)
}
