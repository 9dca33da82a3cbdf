package eventlog

import (
	"bytes"
	"sync/atomic"

	"github.com/ledgerhook/ledgerhook/internal/platform/store"
)

// Together these bound a Cache at about 10 MB.
const (
	cacheSlots = 4096
	maxCached  = 2048
)

// A Cache lets the readers in one process, which get an event at about the same
// time, parse it once. Its zero value is ready, and safe for concurrent use.
type Cache struct {
	slots [cacheSlots]atomic.Pointer[parsed]
}

type parsed struct {
	subject string
	data    []byte
	entry   *Entry
}

// Read is the function Read, but its Entry is shared and must not be changed.
func (c *Cache) Read(msg *store.Message) (*Entry, error) {
	slot := &c.slots[msg.Sequence%cacheSlots]
	have := slot.Load()
	if have != nil && have.isOf(msg) {
		return have.entry, nil
	}
	entry, err := Read(msg)
	// A reader that is far behind must not push out what the others are about to ask for.
	if err == nil && sizeOf(msg) <= maxCached && (have == nil || !msg.Time.Before(have.entry.Stored)) {
		slot.Store(&parsed{msg.Subject, msg.Data, entry})
	}
	return entry, err
}

func (p *parsed) isOf(msg *store.Message) bool {
	return p.entry.Ref() == store.RefOf(msg) && p.subject == msg.Subject && bytes.Equal(p.data, msg.Data)
}

func sizeOf(msg *store.Message) int {
	size := len(msg.Data)
	for name, values := range msg.Header {
		for _, value := range values {
			size += len(name) + len(value)
		}
	}
	return size
}
