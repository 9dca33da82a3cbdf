package transactionhooks

import (
	"bytes"
	"errors"
	"fmt"
	"strings"

	"github.com/ledgerhook/ledgerhook/internal/delivery"
	"github.com/ledgerhook/ledgerhook/internal/platform/rawjson"
	"github.com/ledgerhook/ledgerhook/internal/platform/textfile"
)

// A verdict is one hook's decision about a transaction.
type verdict struct {
	refused  bool
	reason   string
	metaData []byte
}

// judge reads a blocking hook's response. It returns an error if the hook gave no verdict.
func judge(result delivery.Result) (verdict, error) {
	response := result.Response
	switch {
	case response.Status == 0:
		return verdict{}, errors.New(result.Record.Error)
	case !response.Success():
		return verdict{}, fmt.Errorf("it answered %d", response.Status)
	case response.Cut:
		return verdict{}, errors.New("its answer broke off, or is 64 KiB or more")
	case response.Encoded:
		return verdict{}, errors.New("its answer has a Content-Encoding")
	}
	body, err := textfile.Decode(response.Body)
	if err != nil {
		body = bytes.ToValidUTF8([]byte(response.Text()), []byte("\uFFFD"))
	}
	// A plain text response allows the transaction. A malformed response that may have been meant as a refusal
	// must not allow it.
	has := func(text string) bool { return bytes.Contains(bytes.ToLower(body), []byte(text)) }
	switch valid := rawjson.Valid(body); {
	case !valid && has(`"success"`):
		return verdict{}, errors.New("its answer is not valid JSON")
	case valid && rawjson.IsObject(body):
	case has("success") && has("false"):
		return verdict{}, errors.New("its answer is not a JSON object")
	default:
		return verdict{}, nil
	}
	v := verdict{metaData: rawjson.Field(rawjson.Field(body, "data"), "meta_data")}
	// Blnk matches these names in any case, so hooks written for Blnk may use any case.
	for name, value := range rawjson.Members(body) {
		switch strings.ToLower(string(rawjson.Name(name))) {
		case "success":
			v.refused = v.refused || string(value) == "false" || string(value) == `"false"`
		case "message":
			v.reason, _ = rawjson.Text(value)
		}
	}
	return v, nil
}

// merge joins JSON objects. A name that occurs more than once keeps its first position and takes its last value.
func merge(objects [][]byte) []byte {
	var members [][]byte
	places := map[string]int{}
	for _, object := range objects {
		for name, value := range rawjson.Members(object) {
			place, seen := places[string(rawjson.Name(name))]
			if !seen {
				place, members = len(members), append(members, nil)
				places[string(rawjson.Name(name))] = place
			}
			members[place] = fmt.Appendf(nil, "%s:%s", name, value)
		}
	}
	return fmt.Appendf(nil, "{%s}", bytes.Join(members, []byte(",")))
}
