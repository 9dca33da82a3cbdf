//go:build linux || darwin

package broker

import "syscall"

// freeSpace returns how many bytes can still be written to the folder's disk, or 0 if that cannot be read.
func freeSpace(dir string) int64 {
	var disk syscall.Statfs_t
	if syscall.Statfs(dir, &disk) != nil {
		return 0
	}
	return int64(disk.Bavail) * int64(disk.Bsize) //nolint:gosec,unconvert // the fields' types differ between systems
}
