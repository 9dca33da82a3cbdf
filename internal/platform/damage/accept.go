package damage

// An AcceptRequest asks the API to accept incidents.
type AcceptRequest struct {
	IDs  []string `json:"ids,omitempty" doc:"Without any, every open incident is accepted."`
	AsIs bool     `json:"as_is,omitzero" doc:"Disable no endpoint and revoke no key, although their records were damaged."`
}

// An Acceptance is the result of an AcceptRequest.
type Acceptance struct {
	Accepted Incidents `json:"accepted"`
	// Disabled counts the endpoints and hooks, and Revoked the keys, that were taken out of use.
	Disabled int `json:"disabled_endpoints"`
	Revoked  int `json:"revoked_keys"`
}
