//go:build !linux && !darwin

package broker

// freeSpace cannot be read on this system, so the server's limit changes only when the process starts.
func freeSpace(string) int64 { return 0 }
