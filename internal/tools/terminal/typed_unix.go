//go:build unix

package terminal

import (
	"os"
	"syscall"
)

// WasTyped reports whether this process seems to have been started at a shell's prompt, and not by a script. An
// interactive shell gives each command a process group of its own, whereas a script's commands stay in the script's.
func WasTyped() bool { return syscall.Getpgrp() == os.Getpid() }
