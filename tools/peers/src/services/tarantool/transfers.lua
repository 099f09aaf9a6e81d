-- A function runs alone until it commits. It gives false if it rolled back.
local fiber = require('fiber')

-- id, balance, debits, credits
local accounts = declare('account', { 'hash', 1 })
-- id, payer, payee, amount, time
local transfers = declare('transfer', { 'hash', 1 })

local OPENING_BALANCE = 1e9

function transfer(id, payer, payee, amount)
    box.begin()
    local paying = accounts:update(payer, { { '-', 2, amount }, { '+', 3, 1 } })
    local paid = accounts:update(payee, { { '+', 2, amount }, { '+', 4, 1 } })
    if paying == nil or paid == nil or payer == payee or paying[2] < 0 then
        box.rollback()
        return false
    end
    -- This fails if the id exists.
    transfers:insert { id, payer, payee, amount, fiber.time64() }
    commit_on_quorum()
    return 0
end

function effects() return transfers:len() end

-- 1: the total is conserved. 2: each account is what the kept transfers make of it.
function broken_condition()
    local expected, surplus = {}, 0
    for _, account in accounts:pairs() do
        expected[account[1]] = { OPENING_BALANCE, 0, 0 }
        surplus = surplus + account[2] - OPENING_BALANCE
    end
    if surplus ~= 0 then return 1 end
    for _, kept in transfers:pairs() do
        local payer, payee, amount = expected[kept[2]], expected[kept[3]], kept[4]
        payer[1], payer[2] = payer[1] - amount, payer[2] + 1
        payee[1], payee[3] = payee[1] + amount, payee[3] + 1
    end
    for _, account in accounts:pairs() do
        for at, value in ipairs(expected[account[1]]) do
            if account[at + 1] ~= value then return 2 end
        end
    end
    return 0
end
