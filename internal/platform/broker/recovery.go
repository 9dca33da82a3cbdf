package broker

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/platform/backoff"
)

// After one failed write, a NATS server refuses every further write to that stream for as long as it runs. So this
// file replaces the embedded server once the disk takes writes again. The services see a short loss of their connection.

const (
	// neededRoom is the free space at which the server is started again: two blocks of the log.
	neededRoom = 16 << 20
	// scrubInterval is the pause between two readings of all the blocks.
	scrubInterval = 24 * time.Hour
	// If the server has to be replaced more than maxReplacements times within replacementSpan, for another reason
	// than a full disk, the process fails its liveness probe.
	maxReplacements = 3
	replacementSpan = 10 * time.Minute
)

// ErrDiskFull is wrapped by the error of Broker.Writable while the data folder's disk has no room.
var ErrDiskFull = errors.New("the disk of the NATS server is full")

// errOutgrown means that the server is at its own limit, which counts bytes before compression, while its disk has room.
var errOutgrown = fmt.Errorf("%w, but now has room for more than the server's limit", ErrDiskFull)

func errorIn(holder *atomic.Pointer[error]) error {
	if err := holder.Load(); err != nil {
		return *err
	}
	return nil
}

// recoverUntil replaces the server whenever it is in trouble, until ctx ends or that does not help.
func (e *embedded) recoverUntil(ctx context.Context) {
	var since time.Time
	for replacements := 0; ; {
		trouble := e.awaitTrouble(ctx)
		if ctx.Err() != nil {
			return
		}
		e.unwritable.Store(&trouble)
		e.log.Error("nothing can be stored; the embedded server starts again as soon as the disk takes writes", "error", trouble)
		if !e.awaitRoom(ctx) {
			return
		}
		if time.Since(since) > replacementSpan {
			since, replacements = time.Now(), 0
		}
		if !errors.Is(errorIn(&e.unwritable), ErrDiskFull) {
			replacements++
		}
		err := fmt.Errorf("the embedded server keeps failing: %w", trouble)
		if replacements <= maxReplacements {
			err = e.replace(trouble)
		}
		if err != nil {
			e.log.Error("the embedded server cannot recover, so the liveness probe fails", "error", err)
			e.dead.Store(&err)
			return
		}
		e.unwritable.Store(nil)
		e.log.Info("the embedded server has started again")
	}
}

// awaitTrouble returns why the server must be replaced. Its result means nothing if ctx has ended.
func (e *embedded) awaitTrouble(ctx context.Context) error {
	ctx, cancel := context.WithCancel(ctx)
	var scrubbing sync.WaitGroup
	defer scrubbing.Wait()
	defer cancel()
	running, decayed := e.current.Load(), make(chan string, 1)
	scrubbing.Go(func() { e.scrub(ctx, running.checkedAll, decayed) })
	for fault := backoff.NewFault(e.log, "copy the streams' settings"); ; {
		select {
		case text := <-running.writeError:
			return writeFailure(text)
		case path := <-decayed:
			return fmt.Errorf("%s is damaged", path)
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(time.Second):
		}
		if !running.JetStreamEnabled() {
			return errors.New("the embedded server has turned JetStream off")
		}
		if stored, possible := e.room(); stored >= running.limit-neededRoom && possible >= running.limit+2*neededRoom {
			return errOutgrown
		}
		fault.Report(e.folder.CopySettings())
	}
}

// room returns how many bytes the server has stored, and the limit that it would choose if it started now.
func (e *embedded) room() (stored, possible int64) {
	if usage, err := e.current.Load().Jsz(nil); err == nil {
		stored = int64(usage.Store) //nolint:gosec // no disk is that large
	}
	return stored, (stored + freeSpace(string(e.config.DataDir))) / 4 * 3
}

// IsDiskFull reports whether an error of any NATS server, embedded or not, says that its disk has no room.
func IsDiskFull(err error) bool { return errors.Is(writeFailure(err.Error()), ErrDiskFull) }

// writeFailure tells a lack of room from other failures. The server gives its errors only as text.
func writeFailure(text string) error {
	for _, noRoom := range []error{syscall.ENOSPC, syscall.EDQUOT, syscall.EFBIG} {
		if strings.Contains(text, noRoom.Error()) {
			return fmt.Errorf("%w (%w)", ErrDiskFull, noRoom)
		}
	}
	return errors.New(text)
}

func (e *embedded) scrub(ctx context.Context, justChecked bool, decayed chan<- string) {
	if justChecked && !backoff.Sleep(ctx, scrubInterval) {
		return
	}
	for more := true; more; more = backoff.Sleep(ctx, scrubInterval) {
		path, err := e.folder.Scrub(ctx)
		if path != "" {
			decayed <- path
			return
		}
		if err != nil && ctx.Err() == nil {
			e.log.Error("the check of the stored files could not be finished", "error", err)
		}
	}
}

// awaitRoom returns true once a file of neededRoom can be written to the data folder, or false if ctx ends first.
func (e *embedded) awaitRoom(ctx context.Context) bool {
	for {
		err := tryToWrite(filepath.Join(string(e.config.DataDir), ".room"))
		if err == nil {
			return true
		}
		e.unwritable.Store(new(writeFailure(err.Error())))
		if !backoff.Sleep(ctx, 2*time.Second) {
			return false
		}
	}
}

func tryToWrite(path string) error {
	file, err := os.Create(path) //nolint:gosec // it is in the data folder
	if err != nil {
		return err
	}
	defer os.Remove(path)
	_, err = file.Write(make([]byte, neededRoom))
	return errors.Join(err, file.Sync(), file.Close())
}

func (e *embedded) replace(trouble error) error {
	e.mu.Lock()
	defer e.mu.Unlock()
	// The limit does not fall, or a disk that has only begun to empty would stay full for the server.
	_, possible := e.room()
	limit := max(possible, e.current.Load().limit)
	if err := e.current.Load().shutDown(); err != nil {
		return err
	}
	// Reaching the limit damages no file, and reading every block of a large log would keep publishers out for hours.
	e.noteStop(!errors.Is(trouble, errOutgrown) || len(e.current.Load().writeError) > 0)
	if err := e.start(limit); err != nil || e.port == 0 {
		return err
	}
	_, err := e.openPort()
	return err
}
