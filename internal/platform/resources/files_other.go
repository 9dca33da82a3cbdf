//go:build !linux && !darwin

package resources

// Files returns how many files and connections the process may have open at one time. This system does not say.
func Files() int { return assumedFiles }
