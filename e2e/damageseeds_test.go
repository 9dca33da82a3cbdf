package e2e

import (
	"flag"
	"fmt"
	"io/fs"
	"maps"
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/balances/balance"
	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/ops/audit"
	"github.com/ledgerhook/ledgerhook/internal/ops/operations"
	"github.com/ledgerhook/ledgerhook/internal/platform/damage"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/pkg/publisher"
	"github.com/ledgerhook/ledgerhook/streams"
)

var (
	damageSeeds     = flag.Uint64("damage-seeds", 16, "how many times to damage a data folder")
	firstDamageSeed = flag.Uint64("first-damage-seed", 0, "the seed of the first")
)

// An installation is a small data folder with work under way, and what must come of it.
type installation struct {
	*app
	receiver *testbed.Receiver
	restore  func()

	// Each of the three endpoints is owed every payment. steady has had them all, held is paused, and retrying has
	// a retry waiting for each.
	steady, held, retrying string
	validKey, revokedKey   string
	monitor                string
	// payments has each payment's body, by sequence.
	payments map[uint64]string
}

// An even seed damages a folder after a clean stop, and an odd one after kill -9.
func TestAfterRandomDamageEverythingArrivesOrTheLossIsNamed(t *testing.T) {
	t.Parallel()
	for parity, stop := range []func(*app){(*app).stop, func(a *app) { a.kill() }} {
		t.Run([]string{"stopped", "killed"}[parity], func(t *testing.T) {
			t.Parallel()
			in, outcomes := newInstallation(t, nil, stop), map[string]int{}
			in.restore = backUp(t, in.env["DATA_DIR"])
			for seed := *firstDamageSeed; seed < *firstDamageSeed+*damageSeeds; seed++ {
				if seed%2 == uint64(parity) {
					t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) { outcomes[in.trial(t, seed)]++ })
				}
			}
			t.Log(outcomes)
		})
	}
}

func newInstallation(t *testing.T, settings env, stop func(*app)) *installation {
	t.Helper()
	var refuse atomic.Bool
	refuse.Store(true)
	in := &installation{payments: map[uint64]string{}, receiver: testbed.NewReceiver(t, func(w http.ResponseWriter, r testbed.Request) {
		if r.Path == "/retrying" && refuse.Load() {
			w.WriteHeader(http.StatusBadRequest)
		}
	})}
	in.app = newApp(t, env{"RETRY_SCHEDULE": "1h", "AUDIT_INTERVAL": "200ms", "WEBHOOK_URL": in.receiver.URL + "/global"})
	maps.Copy(in.env, settings)
	if in.env["NATS_URL"] == "" {
		delete(in.env, "SIGNING_SECRET")
		delete(in.env, "ENCRYPTION_KEY")
	}
	in.binary = plainBinary
	in.start()

	endpoint := func(path, more string) string {
		return in.createEndpoint("default", in.receiver.URL+path, `,"events":["transaction.applied"]`+more)
	}
	in.steady, in.held, in.retrying = endpoint("/former", ""), endpoint("/held", `,"active":false`), endpoint("/retrying", "")
	in.patch("default", in.steady, fmt.Sprintf(`{"url":%q}`, in.receiver.URL+"/steady"))
	in.mustCall(http.MethodDelete, endpointsOf("default")+"/"+endpoint("/deleted", ""), "")
	_, in.validKey = in.createKey("default")
	id, key := in.createKey("default")
	require.NoError(t, in.goClient("default", in.key).RevokeKey(t.Context(), id))
	in.revokedKey, in.monitor = key, in.createMonitor(monitorBody("b", "<", "9.5", ""))

	in.open("b", 1000)
	for range 12 {
		in.pay("b", -10)
		in.waitUntilFolded()
	}
	in.waitForState(in.retrying, attempt.Waiting, 12)
	in.waitForState(in.steady, attempt.Delivered, 12)
	for _, r := range in.receiver.Requests() {
		if r.Path == "/steady" {
			in.payments[r.Sequence()] = r.Body
		}
	}
	require.Len(t, in.payments, 12)
	in.waitUntilIdle("global")
	in.waitUntilIdle(in.retrying)
	require.Zero(t, in.run("", "damage").code) // this also marks the ends, which otherwise takes up to two seconds
	in.js.Conn().Close()
	stop(in.app)
	refuse.Store(false)
	return in
}

// spoil damages one byte, block, file or folder below root, and says which.
func spoil(t *testing.T, root string, random *rand.Rand) string {
	t.Helper()
	var files []string
	require.NoError(t, filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
		if info, _ := os.Stat(path); err == nil && !entry.IsDir() && info.Size() > 0 {
			files = append(files, path)
			if strings.HasSuffix(path, ".blk") {
				files = append(files, path, path, path, path, path) // most files are small ones about the blocks
			}
		}
		return err
	}))
	path := files[random.IntN(len(files))]
	if random.IntN(9) > 0 {
		return spoilFile(t, path, random)
	}
	for range random.IntN(3) {
		if filepath.Dir(path) != root && filepath.Base(filepath.Dir(path)) != "streams" {
			path = filepath.Dir(path)
		}
	}
	require.NoError(t, os.RemoveAll(path))
	return "removed " + path
}

func spoilFile(t *testing.T, path string, random *rand.Rand) string {
	t.Helper()
	content, err := os.ReadFile(path)
	require.NoError(t, err)
	at, how, kind := int(random.Float64()*float64(len(content))), "", random.IntN(8)
	block := content[at&^511 : min(at&^511+512, len(content))]
	switch {
	case kind == 0 || len(content) == 0:
		require.NoError(t, os.Remove(path))
		return "removed " + path
	case kind == 1:
		how, content[at] = "a flipped bit", content[at]^1<<random.IntN(8)
	case kind == 2:
		how, content[at] = "a wrong byte", content[at]^byte(1+random.IntN(255))
	case kind == 3:
		how, content = "a cut", content[:at]
	case kind < 6:
		how = "a block of zeros"
		clear(block)
	default:
		how = "a block of noise"
		for i := range block {
			block[i] = byte(random.Uint32())
		}
	}
	require.NoError(t, os.WriteFile(path, content, 0o600))
	return fmt.Sprintf("%s at byte %d of %s", how, at, path)
}

// trial damages a copy of the installation, runs it, and says what came of that.
func (in *installation) trial(t *testing.T, seed uint64) string {
	t.Helper()
	in.restore()
	in.t, in.js = t, nil
	t.Log(spoil(t, in.env["DATA_DIR"], rand.New(rand.NewPCG(seed, 0))))
	before := in.receiver.Count()
	arrived := func() []testbed.Request { return in.receiver.Requests()[before:] }
	defer func() { in.requireNothingWrongWasSent(arrived()) }()

	if reason := in.startOrRefuse(); reason != "" {
		t.Log(reason)
		return "refused to work, and said why"
	}
	defer in.stop()
	assert.NotEqual(t, http.StatusOK, in.statusWith(in.revokedKey), "the revoked key")
	open := in.waitUntilExplained(arrived, in.letEverythingGo())
	in.requireBalanceIsRightOrUnknown(open)
	if len(open) > 0 {
		assert.Equal(t, 1, in.run("", "audit").code)
		assert.Equal(t, 1, in.run("", "status").code)
		return "named the loss"
	}
	in.requireAllIsWell()
	return "lost nothing"
}

func (in *installation) statusWith(key string) int {
	return in.request(http.MethodGet, in.env["URL"]+"/v1/status", "", "X-Blnk-Key", key).status
}

// insist repeats a request for as long as the response is 503, as a client would.
func (in *installation) insist(method, path, body string) (answer response) {
	in.t.Helper()
	defer func() {
		if answer.status == http.StatusServiceUnavailable {
			in.t.Log(answer.body)
		}
	}()
	testbed.Eventually(in.t, method+" "+path, func() bool {
		answer = in.call(method, path, body)
		return answer.status != http.StatusServiceUnavailable
	})
	require.Less(in.t, answer.status, 300, answer.body)
	return answer
}

// letEverythingGo resumes and retries what was waiting, and returns the sequence of one more payment.
func (in *installation) letEverythingGo() uint64 {
	in.t.Helper()
	in.insist(http.MethodPatch, endpointsOf("default")+"/"+in.held, `{"active":true}`)
	in.insist(http.MethodPost, "/v1/endpoints/"+in.retrying+"/retry-now", "")
	answer := in.insist(http.MethodPost, "/v1/events", fmt.Sprintf(`{"event":"transaction.applied","eventId":"last","data":%s}`, payment("the last", "b", -1)))
	return decode[publisher.Receipt](in.t, answer, http.StatusAccepted).Sequence
}

// waitUntilExplained returns the open incidents. An event may stay away only if one of them names its sequence, or
// says that its record may be what is lost.
func (in *installation) waitUntilExplained(arrived func() []testbed.Request, last uint64) (open damage.Incidents) {
	in.t.Helper()
	var missing []string
	defer func() { assert.Empty(in.t, missing) }()
	testbed.Eventually(in.t, "everything to arrive or to be named", func() bool {
		open = damage.Incidents(decode[operations.Page[damage.Incident]](in.t, in.insist(http.MethodGet, "/v1/damage", ""), http.StatusOK).Data).Open()
		missing = in.unexplained(arrived(), last, open)
		return len(missing) == 0
	})
	return open
}

// startOrRefuse returns the reason if the process ends, or stays unready because of the damage.
func (in *installation) startOrRefuse() (reason string) {
	in.t.Helper()
	in.launch()
	testbed.Eventually(in.t, "the process to be ready, or to say why it is not", func() bool {
		if in.hasExited() {
			reason = in.stderr.String()
			require.Contains(in.t, reason, in.env["DATA_DIR"])
			require.NotZero(in.t, in.wait())
			return true
		}
		ready := in.probe("/readyz")
		if strings.Contains(ready.body, "ledgerhook damage accept") || strings.Contains(ready.body, in.env["DATA_DIR"]) {
			reason = ready.body
		}
		return ready.status == http.StatusOK || reason != ""
	})
	return reason
}

func (in *installation) unexplained(arrived []testbed.Request, last uint64, open damage.Incidents) (missing []string) {
	named := open.Missing(streams.Log)
	for _, i := range open.LostEnds(streams.Log) {
		named.AddRange(i.Sequences[0].From, i.Sequences[0].To+1)
	}
	lostRecords := slices.ContainsFunc(open, func(i damage.Incident) bool { return i.Stream == streams.Attempts })
	for _, path := range []string{"/steady", "/held", "/retrying"} {
		has := func(is func(testbed.Request) bool) bool {
			return slices.ContainsFunc(arrived, func(r testbed.Request) bool { return r.Path == path && is(r) })
		}
		if !has(func(r testbed.Request) bool { return r.Sequence() == last && r.Has("the last") }) {
			missing = append(missing, path+" the last")
		}
		for sequence, body := range in.payments {
			isExcused := path == "/steady" || named.Contains(sequence) || (lostRecords && path == "/retrying")
			if !isExcused && !has(func(r testbed.Request) bool { return r.Body == body }) {
				missing = append(missing, fmt.Sprint(path, " ", sequence))
			}
		}
	}
	return missing
}

func (in *installation) requireNothingWrongWasSent(arrived []testbed.Request) {
	in.t.Helper()
	for _, r := range arrived {
		assert.Contains(in.t, []string{"/global", "/steady", "/held", "/retrying"}, r.Path)
		if r.Path != "/global" && !r.Has("the last") {
			assert.Equal(in.t, in.payments[r.Sequence()], r.Body)
		}
	}
}

func (in *installation) requireBalanceIsRightOrUnknown(open damage.Incidents) {
	in.t.Helper()
	testbed.Eventually(in.t, "the balances to catch up", func() bool {
		progress := decode[balance.Progress](in.t, in.insist(http.MethodGet, "/v1/balance-status", ""), http.StatusOK)
		return progress.Sequence == progress.LogSequence && !progress.Rebuilding && in.probe("/readyz").status == http.StatusOK
	})
	answer := in.call(http.MethodGet, "/v1/balances/b", "")
	if answer.status == http.StatusNotFound && len(open) > 0 {
		assert.Contains(in.t, answer.body, "not known")
		return
	}
	assert.Equal(in.t, "879", decode[balance.View](in.t, answer, http.StatusOK).Balance)
}

func (in *installation) requireAllIsWell() {
	in.t.Helper()
	var seen string
	defer func() {
		if in.t.Failed() {
			in.t.Log(seen)
		}
	}()
	testbed.Eventually(in.t, "the audit and the status to show every delivery", func() bool {
		report := decode[audit.Report](in.t, in.insist(http.MethodGet, "/v1/audit", ""), http.StatusOK)
		status := decode[operations.Status](in.t, in.insist(http.MethodGet, "/v1/status", ""), http.StatusOK)
		seen = fmt.Sprintf("%+v\n%+v", report, status)
		for _, account := range report.Endpoints {
			if account.Owed != account.Delivered || (account.ID != "global" && account.Owed != 13) {
				return false
			}
		}
		return report.IsClean() && len(report.Endpoints) == 4 && status.IndexBehind == 0 &&
			!slices.ContainsFunc(status.Endpoints, func(e operations.EndpointStatus) bool { return e.Backlog+e.Failed > 0 })
	})
	assert.Equal(in.t, map[string][]string{in.monitor: {"940"}}, in.alerts())
	assert.Equal(in.t, http.StatusOK, in.statusWith(in.validKey))
}
