package client

import (
	"context"
	"encoding/json"
	"net/http"
)

// A Decision is the blocking hooks' response about a transaction. The zero value means that the transaction is not
// allowed.
type Decision struct {
	Allowed bool `json:"allowed"`
	// Reason says why it is not allowed.
	Reason string `json:"reason"`
	// MetaData is the transaction's meta_data, with what the hooks have added.
	MetaData json.RawMessage `json:"meta_data"`
}

// Check asks the tenant's blocking hooks whether a transaction, a JSON object,
// may be applied. After an error, do not apply it.
func (c *Client) Check(ctx context.Context, transaction json.RawMessage) (Decision, error) {
	var decision Decision
	if err := c.Do(ctx, http.MethodPost, "/v1/transactions/check", transaction, &decision); err != nil {
		return Decision{}, err
	}
	return decision, nil
}
