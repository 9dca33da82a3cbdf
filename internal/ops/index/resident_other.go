//go:build !linux

package index

import "go.etcd.io/bbolt"

// unmapPages does nothing on this system.
func unmapPages(*bbolt.Tx) error { return nil }
