-- One server. Its arguments are its port and, for a replica, the leader's.
local fiber = require('fiber')
local port, leader = arg[1], arg[2]

box.cfg {
    listen = '127.0.0.1:' .. port,
    replication = leader and '127.0.0.1:' .. leader,
    read_only = leader ~= nil,
    wal_mode = 'fsync',
    -- By default it reports to its makers' server.
    feedback_enabled = false,

    memtx_memory = 4 * 2 ^ 30,
    net_msg_max = 16384,
    readahead = 2 ^ 20,
    checkpoint_interval = 0,
    too_long_threshold = 600,
    -- A check of all data does not yield, and must not look like a dead server.
    replication_timeout = 30,
    log_level = 3,
}

-- Gives a space, which the leader first creates with these indexes. An index is its type and then
-- its fields, which are unsigned unless they are given with a type.
function declare(name, ...)
    if leader == nil then
        local space = box.schema.space.create(name)
        for number, index in ipairs { ... } do
            local parts = {}
            for at = 2, #index do
                parts[at - 1] = type(index[at]) == 'table' and index[at] or { index[at], 'unsigned' }
            end
            space:create_index('index' .. number, { type = index[1], parts = parts })
        end
    end
    return box.space[name]
end

-- The commits of one write to the log wait together, oldest first, for a replica to sync it.
local waiting = {}

-- Stands in for synchronous spaces, with which Debian's 2.6.0 leaves a transaction waiting until its
-- timeout, although both replicas have acknowledged it. It relies on the same acknowledgements.
function commit_on_quorum()
    box.commit()
    local lsn, group = box.info.lsn, waiting[#waiting]
    if group == nil or group.lsn < lsn then
        group = { lsn = lsn, synced = fiber.cond() }
        waiting[#waiting + 1] = group
    end
    group.synced:wait()
end

local function release_synced_commits()
    for _, peer in pairs(box.info.replication) do
        local synced = peer.downstream and peer.downstream.vclock and peer.downstream.vclock[box.info.id]
        while synced and waiting[1] and waiting[1].lsn <= synced do
            table.remove(waiting, 1).synced:broadcast()
        end
    end
end

if leader == nil then
    fiber.create(function()
        while true do
            fiber.sleep(0.0005)
            release_synced_commits()
        end
    end)
    box.schema.user.grant('guest', 'super')
end

dofile('../workload.lua')

function fill(name, rows)
    box.begin()
    for _, row in ipairs(rows) do box.space[name]:insert(row) end
    box.commit()
    return #rows
end

function followers()
    local count = 0
    for _, peer in pairs(box.info.replication) do
        if peer.downstream and peer.downstream.status == 'follow' then count = count + 1 end
    end
    return count
end
