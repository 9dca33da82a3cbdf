package index

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime/debug"
	"sync/atomic"

	"go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"
)

// growthStep is the most by which the file is larger than its contents.
const growthStep = 1 << 20

// A file is one open bbolt file. Once a transaction has found it damaged, it refuses all others.
type file struct {
	db  *bbolt.DB
	raw *os.File
	// committed is the id of the last write transaction.
	committed atomic.Int64
	// cause is nil until the file must no longer be used.
	cause atomic.Pointer[error]

	// A file that replaces another starts empty, perhaps between a caller's Sync and its query. These say whether a
	// Sync has since returned at all, and whether one has found that the file has the new messages.
	measured, filled atomic.Bool
}

// openFile opens the index in dir, or in a temporary file if dir is empty. With afresh, it starts a new one.
func openFile(dir string, afresh bool) (f *file, saved checkpoint, err error) {
	f = new(file)
	defer f.recoverDamage(&err, debug.SetPanicOnFault(true))
	options := &bbolt.Options{Timeout: lockTimeout, NoSync: dir == "", FreelistType: bbolt.FreelistMapType}
	options.OpenFile = func(path string, flags int, mode os.FileMode) (_ *os.File, err error) {
		f.raw, err = os.OpenFile(path, flags, mode) //nolint:gosec // the operator names the folder
		return f.raw, err
	}
	if dir == "" {
		if dir, err = os.MkdirTemp("", "ledgerhook-index-"); err != nil {
			return nil, saved, fmt.Errorf("create a temporary folder for the index: %w", err)
		}
		defer os.RemoveAll(dir) // the open file lives on, and a crash leaves nothing behind
	}
	path := filepath.Join(dir, indexFile)
	if afresh {
		_ = os.Remove(path) // if this failure matters, bbolt.Open fails too
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, saved, fmt.Errorf("create the index folder: %w", err)
	}
	if f.db, err = bbolt.Open(path, 0o600, options); err != nil {
		return nil, saved, fmt.Errorf("open the index file: %w", err)
	}
	f.db.AllocSize = growthStep
	err = f.transact((*bbolt.DB).Update, func(tx *bbolt.Tx) error {
		saved, err = checkpointOf(tx)
		return err
	})
	if err != nil {
		f.abandon(err)
	}
	return f, saved, err
}

// transact runs work in a transaction. If the file is damaged, the error wraps both errUnusable and a *BehindError,
// so that Run builds the index again and a query's caller tries again later.
func (f *file) transact(run func(*bbolt.DB, func(*bbolt.Tx) error) error, work func(*bbolt.Tx) error) (err error) {
	defer f.recoverDamage(&err, debug.SetPanicOnFault(true))
	if err := f.checkMetaPages(); err != nil {
		f.abandon(err)
	}
	if err := f.err(); err != nil {
		return err
	}
	committed := f.committed.Load()
	err = run(f.db, func(tx *bbolt.Tx) error {
		id := int64(tx.ID())
		if tx.Writable() {
			tx.OnCommit(func() { f.committed.Store(id) })
		}
		if id < committed || (id == committed && tx.Writable()) {
			panic("its last transaction is gone") // bbolt has fallen back to the older of its two meta pages
		}
		return work(tx)
	})
	if errors.Is(err, bolterrors.ErrIncompatibleValue) || errors.Is(err, bolterrors.ErrBucketNotFound) ||
		errors.Is(err, bolterrors.ErrBucketExists) || errors.Is(err, bolterrors.ErrDatabaseNotOpen) {
		f.abandon(err)
		return f.err()
	}
	return err
}

// checkMetaPages returns an error if the file's first two pages are gone or overwritten. bbolt would panic on that
// while it holds its locks, and every other transaction would then wait for ever.
func (f *file) checkMetaPages() error {
	const magic, magicOffset = 0xED0CDAED, 16
	var found [4]byte
	for page := range 2 {
		_, err := f.raw.ReadAt(found[:], int64(page*os.Getpagesize()+magicOffset))
		if err != nil || binary.NativeEndian.Uint32(found[:]) != magic {
			return errors.New("the start of its file is damaged")
		}
	}
	return nil
}

// recoverDamage must be deferred. bbolt and table panic on a damaged file, and recoverDamage turns that into an error.
func (f *file) recoverDamage(err *error, panicOnFault bool) {
	debug.SetPanicOnFault(panicOnFault)
	cause := recover()
	if cause != nil {
		f.abandon(fmt.Errorf("its file is damaged: %v", cause))
		*err = f.err()
	}
}

// abandon makes every later transaction fail, and closes the file. It does not wait for that, because bbolt may
// not have released its locks after a panic.
func (f *file) abandon(cause error) {
	if f.cause.CompareAndSwap(nil, &cause) && f.db != nil {
		go f.db.Close()
	}
}

// err returns nil unless the file has been abandoned.
func (f *file) err() error {
	cause := f.cause.Load()
	if cause == nil {
		return nil
	}
	return &abandonedError{cause: *cause}
}

type abandonedError struct{ cause error }

func (e *abandonedError) Error() string   { return fmt.Sprintf("%v: %v", errUnusable, e.cause) }
func (e *abandonedError) Unwrap() []error { return []error{errUnusable, &BehindError{Messages: 1}} }
