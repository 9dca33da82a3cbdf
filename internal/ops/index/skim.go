package index

import (
	"bytes"
	"strconv"
	"strings"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/platform/rawjson"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
)

// skim is attempt.Decode for the fields that the index needs, and is about twice as fast. It may leave out the
// response, the error and the WebhookID. Any message that is not just as it expects is left to attempt.Decode.
func skim(msg *store.Message) ([]*attempt.Record, error) {
	records, ok := skimUsual(msg)
	if !ok {
		return attempt.Decode(msg)
	}
	return records, nil
}

func skimUsual(msg *store.Message) (records []*attempt.Record, ok bool) {
	const start, firstMember = `{"v":1,"record":`, `{"seq":`
	if !bytes.HasPrefix(msg.Data, []byte(start+"[")) || !bytes.HasSuffix(msg.Data, []byte("]}")) {
		return nil, false
	}
	tokens := strings.Split(msg.Subject, ".")
	previous := &attempt.Record{Endpoint: tokens[len(tokens)-2]}
	all := make([]attempt.Record, 0, bytes.Count(msg.Data, []byte(firstMember)))
	records = make([]*attempt.Record, 0, cap(all))
	for object := range rawjson.Items(msg.Data[len(start) : len(msg.Data)-1]) {
		all = append(all, attempt.Record{Endpoint: previous.Endpoint})
		r := &all[len(all)-1]
		for name, value := range rawjson.Members(object) {
			if !skimMember(r, previous, name, value) {
				return nil, false
			}
		}
		// A check is found by its WebhookID.
		if r.State == "" || r.Cause == attempt.Check {
			return nil, false
		}
		records, previous = append(records, r), r
	}
	return records, true
}

// skimMember sets one field of r, and reports whether it could. r shares its strings with the previous record.
func skimMember(r, previous *attempt.Record, name, value []byte) bool {
	switch string(name) {
	case `"id"`, `"error"`, `"answer"`, `"headers"`:
		return true
	case `"seq"`:
		return skimNumber(&r.Sequence, value)
	case `"at"`:
		return skimNumber(&r.Stored, value)
	case `"n"`:
		return skimNumber(&r.Number, value)
	case `"us"`:
		return skimNumber(&r.Micros, value)
	case `"status"`:
		return skimNumber(&r.Status, value)
	case `"tenant"`:
		return skimText(&r.Tenant, previous.Tenant, value)
	case `"type"`:
		return skimText(&r.Type, previous.Type, value)
	case `"cause"`:
		return skimText(&r.Cause, previous.Cause, value)
	case `"replay"`:
		return skimText(&r.Replay, previous.Replay, value)
	case `"state"`:
		return skimText(&r.State, previous.State, value)
	case `"time"`:
		return skimTime(&r.Time, value)
	case `"next"`:
		return skimTime(&r.Next, value)
	default:
		return false
	}
}

func skimNumber[T int | int64 | uint64](field *T, value []byte) bool {
	n, err := strconv.ParseUint(string(value), 10, 63)
	*field = T(n)
	return err == nil
}

func skimText[T ~string](field *T, likely T, value []byte) bool {
	if len(value) < 2 || value[0] != '"' || bytes.IndexByte(value, '\\') >= 0 {
		return false
	}
	*field = likely
	if text := value[1 : len(value)-1]; string(text) != string(likely) {
		*field = T(text)
	}
	return true
}

func skimTime(field *time.Time, value []byte) bool { return field.UnmarshalJSON(value) == nil }
