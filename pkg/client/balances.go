package client

import (
	"context"
	"math/big"
	"net/http"
	"net/url"
	"strconv"
)

// A Balance is a balance as the log gives it. Its figures are whole numbers of minor units, in decimal.
type Balance struct {
	ID                    string `json:"balance_id"`
	Balance               string `json:"balance"`
	CreditBalance         string `json:"credit_balance"`
	DebitBalance          string `json:"debit_balance"`
	InflightBalance       string `json:"inflight_balance"`
	InflightCreditBalance string `json:"inflight_credit_balance"`
	InflightDebitBalance  string `json:"inflight_debit_balance"`
	// Currency is empty, and Precision is nil, if no event has given it. Precision is the minor units in a major one.
	Currency  string   `json:"currency,omitzero"`
	Precision *big.Int `json:"precision,omitzero"`
	// Warnings say why the figures may be wrong.
	Warnings []string `json:"warnings,omitempty"`
	// Sequence is how far the log had been read.
	Sequence   uint64 `json:"sequence"`
	Rebuilding bool   `json:"rebuilding,omitzero"`
}

// A BalancePage is a part of a tenant's balances, in the order of their ids.
type BalancePage struct {
	Data []Balance `json:"data"`
	// Next is the cursor of the next page, and is empty on the last.
	Next string `json:"next,omitzero"`
	// Waiting counts the tenant's balances that are on no page, because their opening values are not known.
	Waiting int `json:"waiting,omitzero"`
	// Unnamed counts the balances, of any tenant, that are on no page because an earlier release stored them without
	// their ids. Each is listed after its next change, and Client.Balance finds it meanwhile.
	Unnamed int `json:"unnamed,omitzero"`
	// Rebuilding is set while a rebuild has yet to bring all balances back.
	Rebuilding bool `json:"rebuilding,omitzero"`
}

// A PageQuery chooses a page of balances or tenants.
type PageQuery struct {
	// Cursor is the Next of the previous page.
	Cursor string
	// Limit is the most items in the page. The default is 100, and the server allows up to 10,000.
	Limit int
}

func (q PageQuery) encode() string {
	values := url.Values{}
	if q.Cursor != "" {
		values.Set("cursor", q.Cursor)
	}
	if q.Limit != 0 {
		values.Set("limit", strconv.Itoa(q.Limit))
	}
	return values.Encode()
}

// Balance returns one of the tenant's balances. The status of the error is 404 if its values are not known. Like
// Balances, it needs the master key.
func (c *Client) Balance(ctx context.Context, id string) (Balance, error) {
	return call[Balance](ctx, c, http.MethodGet, "/v1/balances/"+url.PathEscape(id), nil)
}

// Balances lists the tenant's balances. The server reads all balances for each page, so ask for large pages.
func (c *Client) Balances(ctx context.Context, query PageQuery) (BalancePage, error) {
	return call[BalancePage](ctx, c, http.MethodGet, "/v1/balances?"+query.encode(), nil)
}
