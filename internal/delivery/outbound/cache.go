package outbound

import (
	"container/list"
	"sync"
	"time"
)

// A cache keeps at most limit values, and drops one that has not been used for maxIdle. It is safe for concurrent use.
type cache[K comparable, V any] struct {
	limit   int
	maxIdle time.Duration
	// dropped, if set, is called with each value that is removed, and must not block.
	dropped func(V)

	mu    sync.Mutex
	items map[K]*list.Element
	// byUse has the most recently used item in front.
	byUse list.List
	// sweeper is set while there are items.
	sweeper *time.Timer
}

type cached[K comparable, V any] struct {
	key   K
	value V
	used  time.Time
}

// get returns the value of a key. If there is none, it stores what create returns, or returns the zero value if
// create is nil.
func (c *cache[K, V]) get(key K, create func() V) (value V) {
	c.mu.Lock()
	defer c.mu.Unlock()
	element := c.items[key]
	if element == nil && create == nil {
		return value
	}
	if element == nil {
		if c.items == nil {
			c.items = map[K]*list.Element{}
		}
		if c.sweeper == nil {
			c.sweeper = time.AfterFunc(c.maxIdle, c.sweep)
		}
		if len(c.items) >= c.limit {
			c.remove(c.byUse.Back())
		}
		element = c.byUse.PushFront(&cached[K, V]{key: key, value: create()})
		c.items[key] = element
	}
	c.byUse.MoveToFront(element)
	item := element.Value.(*cached[K, V])
	item.used = time.Now()
	return item.value
}

func (c *cache[K, V]) sweep() {
	c.mu.Lock()
	defer c.mu.Unlock()
	for c.byUse.Len() > 0 {
		left := c.maxIdle - time.Since(c.byUse.Back().Value.(*cached[K, V]).used)
		if left > 0 {
			c.sweeper.Reset(left)
			return
		}
		c.remove(c.byUse.Back())
	}
	c.sweeper = nil
}

// clear drops every value.
func (c *cache[K, V]) clear() {
	c.mu.Lock()
	defer c.mu.Unlock()
	for c.byUse.Len() > 0 {
		c.remove(c.byUse.Back())
	}
	if c.sweeper != nil {
		c.sweeper.Stop()
		c.sweeper = nil
	}
}

func (c *cache[K, V]) remove(element *list.Element) {
	item := c.byUse.Remove(element).(*cached[K, V])
	delete(c.items, item.key)
	if c.dropped != nil {
		c.dropped(item.value)
	}
}
