package e2e

import (
	"math"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/streams"
)

// A limit on the size of the process's files stands in for a full disk, because it needs no mount.
func TestAFullDiskAnswers507AndIsUsedAgainOnceItHasRoom(t *testing.T) {
	t.Parallel()
	receiver := testbed.NewReceiver(t, nil)
	a := serve(t, env{"WEBHOOK_URL": receiver.URL})
	for range 2 {
		a.emit("a.b", `"`+strings.Repeat("x", 400_000)+`"`)
	}
	a.waitForState("global", attempt.Delivered, 2)
	limitFiles := func(size uint64) {
		require.NoError(t, unix.Prlimit(a.cmd.Process.Pid, unix.RLIMIT_FSIZE, &unix.Rlimit{Cur: size, Max: math.MaxUint64}, nil))
	}
	block, err := os.Stat(filepath.Join(streamFolder(a.env["DATA_DIR"], streams.Log), "msgs", "1.blk"))
	require.NoError(t, err)
	publish := func() response {
		return a.call(http.MethodPost, "/v1/events", `{"event":"a.b","eventId":"1","data":"after"}`)
	}

	limitFiles(uint64(block.Size()) + 20) // the write is torn
	for range 3 {
		refused := publish()
		assert.Equal(t, http.StatusInsufficientStorage, refused.status, refused.body)
	}
	testbed.Eventually(t, "/readyz to give the reason", func() bool { return strings.Contains(a.probe("/readyz").body, "is full") })
	assert.Equal(t, http.StatusOK, a.probe("/healthz").status, "a restart would not help")
	assert.Contains(t, a.run("", "status").stderr, "is full")

	limitFiles(math.MaxUint64)
	testbed.Eventually(t, "an event to be stored", func() bool { return publish().status == http.StatusAccepted })
	a.waitUntilReady()
	a.waitForState("global", attempt.Delivered, 3)
	assert.Equal(t, figures{3, 3}, a.audit("global"))
	requireOnceEach(t, receiver, 3)
	a.stop()
}
