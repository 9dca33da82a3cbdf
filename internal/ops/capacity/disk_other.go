//go:build !linux && !darwin

package capacity

import "errors"

func readDisk(string) (disk, error) {
	return disk{}, errors.New("the free space of a disk can be read only on Linux and macOS")
}
