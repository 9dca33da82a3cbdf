//go:build linux || darwin

package capacity

import (
	"fmt"
	"os"
	"syscall"
)

// readDisk describes the file system that has the folder.
func readDisk(dir string) (disk, error) {
	var system syscall.Statfs_t
	var folder syscall.Stat_t
	if err := syscall.Statfs(dir, &system); err != nil {
		return disk{}, fmt.Errorf("read the free space of %s: %w", dir, err)
	}
	if err := syscall.Stat(dir, &folder); err != nil {
		return disk{}, fmt.Errorf("read the device of %s: %w", dir, err)
	}
	host, _ := os.Hostname() // without it, only two machines' disks could be mistaken for one
	block := float64(system.Bsize)
	return disk{
		ID:   fmt.Sprint(host, "/", folder.Dev),
		Used: float64(system.Blocks-system.Bfree) * block, Free: float64(system.Bavail) * block,
	}, nil
}
