//go:build linux || darwin

package resources

import "syscall"

// Files returns how many files and connections the process may have open at one time.
func Files() int {
	const most = 1 << 20 // the limit may be "unlimited"
	var limit syscall.Rlimit
	if syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit) != nil {
		return assumedFiles
	}
	return int(min(limit.Cur, most))
}
