package filestore

import "context"

// OpenChecking is like Open, but Repair always checks only the given number of the log's newest bytes.
func OpenChecking(root string, newest int64) *Folder {
	f := Open(root)
	f.quickCheck = newest
	return f
}

// Summarize makes one round of KeepSummaries.
func (f *Folder) Summarize(ctx context.Context) error { return f.summarize(ctx, map[string]uint64{}) }

// SumOf returns the content of the checksum file for a stream's settings.
func SumOf(meta []byte, stream string) []byte { return sumOf(meta, stream) }
