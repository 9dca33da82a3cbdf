package eventlog

import (
	"bytes"
	"sync/atomic"

	"github.com/ledgerhook/ledgerhook/internal/platform/store"
)

// Together, cacheSlots and maxCached (the size in bytes of the largest cached message) limit a Cache to about 20
// MB.
const (
	cacheSlots = 4096
	maxCached  = 2048
)

// A Cache keeps recently parsed events. The readers in one process get each event at about the same time, and with
// a shared Cache only the first has to parse it. The zero value is ready to use, and safe for concurrent use.
type Cache struct {
	slots [cacheSlots]atomic.Pointer[parsed]
}

type parsed struct {
	subject string
	data    []byte
	entry   *Entry
}

// Read is like the package's function Read, but may return a cached Entry. Other readers share that Entry, so the
// caller must not change it.
func (c *Cache) Read(msg *store.Message) (*Entry, error) {
	slot := &c.slots[msg.Sequence%cacheSlots]
	have := slot.Load()
	if have != nil && have.isOf(msg) {
		return have.entry, nil
	}
	entry, err := Read(msg)
	// Never replace a newer entry with an older one: a reader that is far behind must not evict the events that
	// the other readers are about to ask for.
	if err == nil && sizeOf(msg) <= maxCached && (have == nil || !msg.Time.Before(have.entry.Stored)) {
		slot.Store(&parsed{subject: msg.Subject, data: msg.Data, entry: entry})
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
