package streams

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/nats-io/nats.go/jetstream"
)

// A Difference is one setting in which a stream is not what it should be.
type Difference struct {
	// Setting is the name in the stream's JSON configuration.
	Setting    string
	Have, Want string
	// Loss says what the change would drop. It is empty for a safe change.
	Loss string

	// unsafe marks a current value under which events could be lost.
	unsafe bool
	// fixed marks a setting that the server cannot change in place.
	fixed bool
}

// String gives the setting with both values.
func (d Difference) String() string {
	return fmt.Sprintf("%s %s -> %s", d.Setting, d.Have, d.Want)
}

// differences compares an existing stream with the wanted configuration.
func differences(info *jetstream.StreamInfo, want jetstream.StreamConfig) []Difference {
	have := info.Config
	lossIf := func(drops bool, loss string) string {
		if drops && info.State.Msgs > 0 {
			return loss
		}
		return ""
	}
	all := []Difference{
		{Setting: "storage", Have: have.Storage.String(), Want: want.Storage.String(), unsafe: true, fixed: true},
		{Setting: "retention", Have: have.Retention.String(), Want: want.Retention.String(), unsafe: true, fixed: true},
		{Setting: "subjects", Have: fmt.Sprint(have.Subjects), Want: fmt.Sprint(want.Subjects), unsafe: true},
		{Setting: "discard", Have: have.Discard.String(), Want: want.Discard.String(), unsafe: true},
		{Setting: "allow_rollup_hdrs", Have: strconv.FormatBool(have.AllowRollup), Want: strconv.FormatBool(want.AllowRollup), unsafe: true},
		{Setting: "allow_msg_ttl", Have: strconv.FormatBool(have.AllowMsgTTL), Want: strconv.FormatBool(want.AllowMsgTTL), unsafe: true, fixed: true},
		{Setting: "allow_direct", Have: strconv.FormatBool(have.AllowDirect), Want: strconv.FormatBool(want.AllowDirect), unsafe: true},
		{
			Setting: "max_msgs_per_subject", Have: limit(have.MaxMsgsPerSubject), Want: limit(want.MaxMsgsPerSubject), unsafe: true,
			Loss: lossIf(tighter(have.MaxMsgsPerSubject, want.MaxMsgsPerSubject), "older values of each key would be removed"),
		},
		{
			Setting: "max_age", Have: age(have.MaxAge), Want: age(want.MaxAge),
			Loss: lossIf(tighter(have.MaxAge, want.MaxAge), "stored messages would be removed once they are "+age(want.MaxAge)+" old"),
		},
		{
			Setting: "max_bytes", Have: limit(have.MaxBytes), Want: limit(want.MaxBytes),
			Loss: lossIf(want.MaxBytes > 0 && info.State.Bytes > uint64(want.MaxBytes),
				fmt.Sprintf("it holds %d bytes, so the oldest messages would be removed", info.State.Bytes)),
		},
		{
			Setting: "num_replicas", Have: strconv.Itoa(have.Replicas), Want: strconv.Itoa(want.Replicas),
			Loss: lossIf(want.Replicas < have.Replicas, "copies of every message would be removed"),
		},
		{Setting: "compression", Have: compression(have.Compression), Want: compression(want.Compression)},
		{Setting: "duplicate_window", Have: age(have.Duplicates), Want: age(want.Duplicates)},
		{Setting: "max_msgs", Have: limit(have.MaxMsgs), Want: limit(want.MaxMsgs)},
		{Setting: "max_msg_size", Have: limit(int64(have.MaxMsgSize)), Want: limit(int64(want.MaxMsgSize))},
		{Setting: "max_consumers", Have: limit(int64(have.MaxConsumers)), Want: limit(int64(want.MaxConsumers))},
		{Setting: "deny_delete", Have: strconv.FormatBool(have.DenyDelete), Want: strconv.FormatBool(want.DenyDelete)},
		{Setting: "deny_purge", Have: strconv.FormatBool(have.DenyPurge), Want: strconv.FormatBool(want.DenyPurge)},
		{Setting: "allow_atomic", Have: strconv.FormatBool(have.AllowAtomicPublish), Want: strconv.FormatBool(want.AllowAtomicPublish)},
		{Setting: FormatKey, Have: strconv.Quote(have.Metadata[FormatKey]), Want: strconv.Quote(want.Metadata[FormatKey]), unsafe: true},
	}
	return slices.DeleteFunc(all, func(d Difference) bool { return d.Have == d.Want })
}

// tighter reports whether want is a lower limit than have. Zero or less means no limit.
func tighter[T ~int64](have, want T) bool {
	return want > 0 && (have <= 0 || want < have)
}

func limit(n int64) string {
	if n <= 0 {
		return "unlimited"
	}
	return strconv.FormatInt(n, 10)
}

func compression(c jetstream.StoreCompression) string { return strings.ToLower(c.String()) }

func age(d time.Duration) string {
	if d <= 0 {
		return "unlimited"
	}
	return d.String()
}
