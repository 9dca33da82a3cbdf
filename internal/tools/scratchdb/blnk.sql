CREATE SCHEMA blnk;

CREATE TABLE blnk.balances (
    id serial PRIMARY KEY,
    balance_id text UNIQUE,
    indicator text,
    balance numeric DEFAULT 0,
    credit_balance numeric DEFAULT 0,
    debit_balance numeric DEFAULT 0,
    currency text DEFAULT 'USD',
    ledger_id text DEFAULT 'general_ledger_id',
    identity_id text,
    created_at timestamp DEFAULT timezone('UTC', now()),
    meta_data jsonb,
    version integer DEFAULT 0,
    inflight_balance numeric DEFAULT 0,
    inflight_credit_balance numeric DEFAULT 0,
    inflight_debit_balance numeric DEFAULT 0,
    track_fund_lineage boolean DEFAULT false,
    allocation_strategy text
);

CREATE TABLE blnk.transactions (
    id serial PRIMARY KEY,
    transaction_id text UNIQUE,
    source text,
    destination text,
    description text,
    reference text,
    amount numeric,
    currency text DEFAULT 'USD',
    status text DEFAULT 'APPLIED',
    hash text,
    created_at timestamp DEFAULT timezone('UTC', now()),
    scheduled_for timestamp,
    meta_data jsonb,
    precise_amount numeric,
    precision bigint DEFAULT 100,
    parent_transaction text,
    effective_date timestamp,
    chain_seq bigint,
    chain_prev_hash character(64),
    chain_hash character(64)
);

-- pay is ours, not Blnk's. Like Blnk, it writes a transaction's row together with those of its two balances.
CREATE FUNCTION blnk.pay(name text, payer text, payee text, units numeric) RETURNS void LANGUAGE sql AS $$
    SELECT FROM blnk.balances WHERE balance_id IN (payer, payee) ORDER BY id FOR UPDATE;
    UPDATE blnk.balances SET debit_balance = debit_balance + units, balance = balance - units, version = version + 1 WHERE balance_id = payer;
    UPDATE blnk.balances SET credit_balance = credit_balance + units, balance = balance + units, version = version + 1 WHERE balance_id = payee;
    INSERT INTO blnk.transactions (transaction_id, source, destination, description, reference, amount, precise_amount, hash, meta_data)
    VALUES (name, payer, payee, 'Payment for an order in the online shop', 'order-' || name, units / 100, units,
        encode(sha256(name::bytea), 'hex'), '{"channel": "card", "country": "DE"}');
$$;
