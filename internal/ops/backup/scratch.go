package backup

import (
	"bufio"
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"go.etcd.io/bbolt"
)

const (
	// temporaryPrefix starts the name of every temporary file.
	temporaryPrefix = ".ledgerhook-partial-"
	// maxUncommitted bounds the writes that a scratch keeps in memory.
	maxUncommitted = 2000
	scratchBucket  = "scratch"
)

// newUnnamedFile returns a temporary file in dir that has no name, so that not even a crash leaves it behind.
func newUnnamedFile(dir string) (*os.File, error) {
	file, err := os.CreateTemp(dir, temporaryPrefix)
	if err != nil {
		return nil, fmt.Errorf("create a temporary file: %w", err)
	}
	if err := os.Remove(file.Name()); err != nil {
		return nil, errors.Join(fmt.Errorf("unlink a temporary file: %w", err), file.Close())
	}
	return file, nil
}

// A spool keeps messages in a temporary file, until it is known which of them belong in the backup.
type spool struct {
	*messageWriter
	file *os.File
}

func newSpool(dir string) (*spool, error) {
	file, err := newUnnamedFile(dir)
	if err != nil {
		return nil, err
	}
	messages, err := newMessageWriter(file)
	if err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return &spool{messageWriter: messages, file: file}, nil
}

// drain calls visit with each message. Nothing can be written afterwards.
func (s *spool) drain(visit func(message) error) error {
	if err := s.close(); err != nil {
		return err
	}
	if _, err := s.file.Seek(0, io.SeekStart); err != nil {
		return fmt.Errorf("rewind a temporary file: %w", err)
	}
	return readMessages(bufio.NewReader(s.file), visit)
}

func (s *spool) discard() { _ = s.file.Close() } // nothing in the file is needed any more

// A scratch is a map from strings to JSON values in a temporary file. It is used where a map in memory would grow
// with the installation.
type scratch struct {
	db          *bbolt.DB
	tx          *bbolt.Tx
	uncommitted int
}

func newScratch(dir string) (*scratch, error) {
	db, err := bbolt.Open(dir, 0o600, &bbolt.Options{
		NoSync: true, NoGrowSync: true, NoFreelistSync: true, FreelistType: bbolt.FreelistMapType, Timeout: time.Second,
		OpenFile: func(string, int, os.FileMode) (*os.File, error) { return newUnnamedFile(dir) },
	})
	if err != nil {
		return nil, fmt.Errorf("open a temporary database: %w", err)
	}
	s := &scratch{db: db}
	s.tx, err = db.Begin(true)
	if err == nil {
		_, err = s.tx.CreateBucket([]byte(scratchBucket))
	}
	if err != nil {
		s.discard()
		return nil, fmt.Errorf("set up a temporary database: %w", err)
	}
	return s, nil
}

// get decodes the key's value into value, which it leaves as it is if there is no such key.
func (s *scratch) get(key string, value any) error {
	text := s.tx.Bucket([]byte(scratchBucket)).Get([]byte(key))
	if text == nil {
		return nil
	}
	if err := json.Unmarshal(text, value); err != nil {
		return fmt.Errorf("read the temporary database: %w", err)
	}
	return nil
}

func (s *scratch) put(key string, value any) error {
	text, err := json.Marshal(value)
	if err == nil {
		err = s.tx.Bucket([]byte(scratchBucket)).Put([]byte(key), text)
	}
	s.uncommitted++
	if err == nil && s.uncommitted == maxUncommitted {
		s.uncommitted = 0
		err = s.tx.Commit()
		if err == nil {
			s.tx, err = s.db.Begin(true)
		}
	}
	if err != nil {
		return fmt.Errorf("write to the temporary database: %w", err)
	}
	return nil
}

// eachValue calls visit with the value of each key that has the prefix, in the order of the keys.
func eachValue[T any](s *scratch, prefix string, visit func(T) error) error {
	cursor := s.tx.Bucket([]byte(scratchBucket)).Cursor()
	for key, text := cursor.Seek([]byte(prefix)); bytes.HasPrefix(key, []byte(prefix)); key, text = cursor.Next() {
		var value T
		if err := json.Unmarshal(text, &value); err != nil {
			return fmt.Errorf("read the temporary database: %w", err)
		}
		if err := visit(value); err != nil {
			return err
		}
	}
	return nil
}

// discard ignores errors, because nothing in the file is needed any more.
func (s *scratch) discard() {
	if s.tx != nil {
		_ = s.tx.Rollback()
	}
	_ = s.db.Close()
}
