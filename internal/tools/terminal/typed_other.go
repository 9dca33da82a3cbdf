//go:build !unix

package terminal

// WasTyped reports false, because this system does not show whether a script has started the process.
func WasTyped() bool { return false }
