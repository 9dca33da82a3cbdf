package index

import (
	"syscall"

	"go.etcd.io/bbolt"
)

// unmapPages takes the file's pages out of the process's resident memory, to which each page that a query has ever
// read would otherwise count. They stay in the system's cache, and the next query maps them again.
//
// It needs a transaction, during which bbolt does not move its map.
func unmapPages(tx *bbolt.Tx) error {
	_, _, _ = syscall.Syscall(syscall.SYS_MADVISE, tx.DB().Info().Data, uintptr(tx.Size()), syscall.MADV_DONTNEED) //nolint:gosec // a size is not negative; the call is only advice
	return nil
}
