-- A function runs alone until it commits. It gives false if it rolled back. The fields are the
-- columns of tpcc.sql, and are read by position, which is quickest.
local fiber = require('fiber')

local items = declare('item', { 'hash', 1 })
local warehouses = declare('warehouse', { 'hash', 1 })
local districts = declare('district', { 'hash', 1, 2 })
local stock = declare('stock', { 'hash', 1, 2 })
local customers = declare('customer', { 'hash', 1, 2, 3 },
    { 'tree', 1, 2, { 10, 'string' }, { 11, 'string' }, 3 })
local history = declare('history', { 'hash', 1, 2, 3, 4 })
local orders = declare('orders', { 'tree', 1, 2, 3 }, { 'tree', 1, 2, 4, 3 })
local new_orders = declare('new_order', { 'tree', 1, 2, 3 })
local lines = declare('order_line', { 'tree', 1, 2, 3, 4 })

local PRICE, ITEM_NAME, ITEM_DATA = 4, 3, 5
local W_YTD, W_TAX, W_NAME = 2, 3, 4
local D_YTD, NEXT_ORDER, D_TAX, D_NAME = 3, 4, 5, 6
local QUANTITY, S_YTD, ORDER_COUNT, REMOTE_COUNT, INFOS, S_DATA = 3, 4, 5, 6, 7, 8
local BALANCE, YTD_PAYMENT, PAYMENTS, DELIVERIES, DISCOUNT, CREDIT, LAST, C_DATA = 4, 5, 6, 7, 8, 9, 10, 21
local PAID_W, PAID_D, H_AMOUNT = 5, 6, 8
local O_CUSTOMER, CARRIER, LINE_COUNT = 4, 6, 7
local OL_ITEM, DELIVERY_DATE, OL_AMOUNT = 5, 7, 9

local function find_customer(w, d, c, last)
    if c ~= nil then return customers:get { w, d, c } end
    local namesakes = customers.index[1]:select { w, d, last }
    return namesakes[math.ceil(#namesakes / 2)]
end

local function is_original(data) return data:find('ORIGINAL', 1, true) ~= nil end

function new_order(w, d, c, item_ids, suppliers, quantities)
    box.begin()
    local district = districts:update({ w, d }, { { '+', NEXT_ORDER, 1 } })
    local o, all_local, sum, shown = district[NEXT_ORDER] - 1, 1, 0, {}
    for number, i in ipairs(item_ids) do
        local item, supplier, quantity = items:get(i), suppliers[number], quantities[number]
        if item == nil then
            box.rollback()
            return false
        end
        local key = { supplier, i }
        local row = stock:get(key)
        local left = row[QUANTITY] - quantity
        if left < 10 then left = left + 91 end
        local changes = { { '=', QUANTITY, left }, { '+', S_YTD, quantity }, { '+', ORDER_COUNT, 1 } }
        if supplier ~= w then all_local, changes[4] = 0, { '+', REMOTE_COUNT, 1 } end
        stock:update(key, changes)
        local price = item[PRICE]
        local amount, info = price * quantity, row[INFOS]:sub(24 * d + 1, 24 * d + 24)
        lines:insert { w, d, o, number, i, supplier, box.NULL, quantity, amount, info }
        local is_brand = is_original(item[ITEM_DATA]) and is_original(row[S_DATA])
        sum, shown[number] = sum + amount, { item[ITEM_NAME], left, is_brand, price, amount }
    end
    local order = orders:insert { w, d, o, c, fiber.time64(), box.NULL, #item_ids, all_local }
    new_orders:insert { w, d, o }
    local customer, w_tax, d_tax = customers:get { w, d, c }, warehouses:get(w)[W_TAX], district[D_TAX]
    commit_on_quorum()
    local discount = customer[DISCOUNT]
    local total = math.floor(sum * (10000 - discount) * (10000 + w_tax + d_tax) / 1e8)
    return total, order, customer[LAST], customer[CREDIT], discount, w_tax, d_tax, shown
end

function payment(w, d, customer_w, customer_d, id, last, amount)
    local customer = find_customer(customer_w, customer_d, id, last)
    if customer == nil then return false end
    local c, data = customer[3], box.NULL
    local changes = { { '-', BALANCE, amount }, { '+', YTD_PAYMENT, amount }, { '+', PAYMENTS, 1 } }
    if customer[CREDIT] == 'BC' then
        data = table.concat({ c, customer_d, customer_w, d, w, amount, customer[C_DATA] }, ' ')
        changes[4], data = { '=', C_DATA, data:sub(1, 500) }, data:sub(1, 200)
    end
    box.begin()
    local warehouse = warehouses:update(w, { { '+', W_YTD, amount } })
    local district = districts:update({ w, d }, { { '+', D_YTD, amount } })
    customer = customers:update({ customer_w, customer_d, c }, changes)
    history:insert {
        customer_w, customer_d, c, customer[PAYMENTS], w, d, fiber.time64(), amount,
        warehouse[W_NAME] .. '    ' .. district[D_NAME],
    }
    commit_on_quorum()
    return customer[BALANCE], warehouse, district, customer:update { { '=', C_DATA, data } }
end

function order_status(w, d, id, last)
    local customer = find_customer(w, d, id, last)
    local order = orders.index[1]:max { w, d, customer[3] }
    local o = order[3]
    return o, customer[BALANCE], order, lines:select { w, d, o }, customer:unpack(LAST, LAST + 2)
end

function delivery(w, carrier)
    local delivered, dated = {}, { { '=', DELIVERY_DATE, fiber.time64() } }
    box.begin()
    for d = 0, 9 do
        local oldest = new_orders.index[0]:min { w, d }
        if oldest ~= nil then
            local o, amount = oldest[3], 0
            new_orders:delete { w, d, o }
            local order = orders:update({ w, d, o }, { { '=', CARRIER, carrier } })
            for number = 1, order[LINE_COUNT] do
                amount = amount + lines:update({ w, d, o, number }, dated)[OL_AMOUNT]
            end
            customers:update({ w, d, order[O_CUSTOMER] }, { { '+', BALANCE, amount }, { '+', DELIVERIES, 1 } })
            delivered[#delivered + 1] = o
        end
    end
    commit_on_quorum()
    return #delivered, delivered
end

function stock_level(w, d, threshold)
    local next_order, seen, count = districts:get { w, d }[NEXT_ORDER], {}, 0
    for o = next_order - 20, next_order - 1 do
        for _, line in ipairs(lines:select { w, d, o }) do
            local i = line[OL_ITEM]
            if not seen[i] and stock:get { w, i }[QUANTITY] < threshold then count = count + 1 end
            seen[i] = true
        end
    end
    return count
end

function effects(class)
    if class == 'new_order' then return orders:len() end
    if class == 'payment' then return history:len() end
    return orders:len() - new_orders:len()
end

function broken_condition()
    local broken, sums = math.huge, {}
    local function require_(condition, holds)
        if not holds then broken = math.min(broken, condition) end
    end
    local function add(amount, ...)
        local key = table.concat({ ... }, ' ')
        sums[key] = (sums[key] or 0) + amount
        return sums[key]
    end
    local function sum(...) return add(0, ...) end

    for _, row in history:pairs() do
        add(row[H_AMOUNT], 'paid at', row[PAID_W], row[PAID_D])
        add(row[H_AMOUNT], 'paid at', row[PAID_W])
        add(row[H_AMOUNT], 'paid by', row[1], row[2], row[3])
    end
    for _, order in orders:pairs() do
        local w, d, o = order[1], order[2], order[3]
        local own, is_delivered, owed = lines:select { w, d, o }, order[CARRIER] ~= nil, 0
        require_(5, is_delivered == (new_orders:get { w, d, o } == nil))
        require_(6, order[LINE_COUNT] == #own)
        for _, line in ipairs(own) do
            require_(7, is_delivered == (line[DELIVERY_DATE] ~= nil))
            if line[DELIVERY_DATE] ~= nil then owed = owed + line[OL_AMOUNT] end
        end
        add(order[LINE_COUNT], 'lines', w, d)
        add(owed, 'owed', w, d, order[O_CUSTOMER])
    end
    for _, district in districts:pairs() do
        local w, d, last = district[1], district[2], district[NEXT_ORDER] - 1
        local new = new_orders:select { w, d }
        require_(2, orders.index[0]:max { w, d }[3] == last and (#new == 0 or new[#new][3] == last))
        require_(3, #new == 0 or new[#new][3] - new[1][3] + 1 == #new)
        require_(4, sum('lines', w, d) == lines:count { w, d })
        require_(9, district[D_YTD] == sum('paid at', w, d))
        add(district[D_YTD], 'ytd', w)
    end
    for _, warehouse in warehouses:pairs() do
        require_(1, warehouse[W_YTD] == sum('ytd', warehouse[1]))
        require_(8, warehouse[W_YTD] == sum('paid at', warehouse[1]))
    end
    for _, customer in customers:pairs() do
        local w, d, c = customer[1], customer[2], customer[3]
        require_(10, customer[BALANCE] == sum('owed', w, d, c) - sum('paid by', w, d, c))
        require_(12, customer[BALANCE] + customer[YTD_PAYMENT] == sum('owed', w, d, c))
    end
    return broken == math.huge and 0 or broken
end
