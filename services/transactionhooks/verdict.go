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

// A verdict is one hook's word on a transaction.
type verdict struct {
	refused  bool
	reason   string
	metaData []byte
}

// judge reads a blocking hook's answer. It returns an error if the hook gave no verdict.
func judge(result delivery.Result) (verdict, error) {
	answer := result.Response
	switch {
	case answer.Status == 0:
		return verdict{}, errors.New(result.Record.Error)
	case !answer.Success():
		return verdict{}, fmt.Errorf("it answered %d", answer.Status)
	case answer.Cut:
		return verdict{}, errors.New("its answer broke off, or is 64 KiB or more")
	case answer.Encoded:
		return verdict{}, errors.New("its answer has a Content-Encoding")
	}
	body, err := textfile.Decode(answer.Body)
	if err != nil {
		body = bytes.ToValidUTF8(answer.Body, []byte("\uFFFD"))
	}
	// Plain text allows. What may have been meant as a refusal must not.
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
	// Blnk reads the name in any case, so hooks written for it may spell it so.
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

// merge joins JSON objects. A name keeps its first place and takes its last value.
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
