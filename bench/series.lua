-- series_pass in Lua, for bench/series.py to compare with: the same block lengths and replies, a
-- shared dictionary, pipelined fetches on kept-alive connections, and one fetcher for each block.
--
-- It trusts members to be JSON and adds in doubles, which is less work than the module does.

local cjson = require "cjson"
local ffi = require "ffi"
local redis = require "nginx.redis"

local concat, floor, format = table.concat, math.floor, string.format

local LENGTHS = { 3600, 600, 60, 10, 1 }
local SETTLE, REFRESH, MAX_RANGE = 2, 1, 7 * 86400
local DOUBLES = ffi.typeof("const double *")

-- The fewest aligned blocks that make up the interval, newest first.
local function cover(from, to)
    local starts, lengths, count, stop = {}, {}, 0, to + 1
    while stop > from do
        local level = 1
        while stop % LENGTHS[level] ~= 0 or stop - LENGTHS[level] < from do
            level = level + 1
        end
        count, stop = count + 1, stop - LENGTHS[level]
        starts[count], lengths[count] = stop, LENGTHS[level]
    end
    return starts, lengths
end

-- What a block holds: the members joined, or three doubles for each.
local function joined(members)
    return concat(members, ",")
end

local function packed(members)
    local numbers = ffi.new("double[?]", 3 * #members)
    for i, record in ipairs(cjson.decode("[" .. joined(members) .. "]")) do
        numbers[3 * i - 3], numbers[3 * i - 2], numbers[3 * i - 1] =
            record.ts, record.requests, record.latency
    end
    return ffi.string(numbers, 24 * #members)
end

local function load(series, kind, build, from, to)
    local dict, prefix = series.dict, series.key .. kind
    local starts, lengths = cover(from, to)
    local blocks = {}
    while true do
        local mine, must_wait = nil, false
        for i = 1, #starts do
            if not blocks[i] then
                local name = prefix .. (starts[i] * 10000 + lengths[i])
                blocks[i] = dict:get(name)
                if blocks[i] == nil then
                    if select(2, series.leases:add(name, true, 1)) == "exists" then
                        must_wait = true
                    else
                        mine = mine or {}
                        mine[#mine + 1] = { i, name }
                    end
                end
            end
        end

        if mine then
            local client = redis:new()
            client:set_timeout(30000)
            assert(client:connect("127.0.0.1", series.port, series.pool))
            client:init_pipeline(#mine)
            for _, block in ipairs(mine) do
                local start = starts[block[1]]
                client:zrevrangebyscore(series.key, "(" .. (start + lengths[block[1]]), start)
            end
            local horizon = ngx.time() - SETTLE
            for place, members in ipairs(assert(client:commit_pipeline())) do
                assert(members[1] ~= false, members[2])
                local i, name = mine[place][1], mine[place][2]
                blocks[i] = build(members)
                dict:set(name, blocks[i], starts[i] + lengths[i] > horizon and REFRESH or 0)
                series.leases:delete(name)
            end
            client:set_keepalive()
        end
        if not must_wait then
            return blocks
        end
        ngx.sleep(0.001)
    end
end

-- Pieces for ngx.print, which joins them without making a Lua string.
local function members(series, from, to)
    local out, count = { "[" }, 1
    for _, block in ipairs(load(series, ":text:", joined, from, to)) do
        if block ~= "" then
            out[count + 1], out[count + 2], count = block, ",", count + 2
        end
    end
    out[count == 1 and 2 or count] = "]"
    return out
end

local BUCKET = '{"ts":%d,"count":%d,"requests":%d,"latency":%.17g,"worst":%.17g}'

-- `read` turns a block into a list, its length, and a function that gives a member's numbers.
local function buckets(blocks, read, step)
    local out, start, count, requests, latency, worst = {}, math.huge, 0, 0, 0, 0
    for _, block in ipairs(blocks) do
        local list, length, numbers = read(block)
        for i = 1, length do
            local second, its_requests, its_latency = numbers(list, i)
            if second < start then
                if count > 0 then
                    out[#out + 1] = format(BUCKET, start, count, requests, latency / count, worst)
                end
                start, count, requests, latency, worst = floor(second / step) * step, 0, 0, 0, its_latency
            end
            count, requests, latency = count + 1, requests + its_requests, latency + its_latency
            worst = math.max(worst, its_latency)
        end
    end
    if count > 0 then
        out[#out + 1] = format(BUCKET, start, count, requests, latency / count, worst)
    end
    return { "[", concat(out, ","), "]" }
end

local function of_record(records, i)
    return records[i].ts, records[i].requests, records[i].latency
end

local function read_joined(block)
    local records = cjson.decode("[" .. block .. "]")
    return records, #records, of_record
end

local function of_doubles(numbers, i)
    return numbers[3 * i - 3], numbers[3 * i - 2], numbers[3 * i - 1]
end

local function read_packed(block)
    return ffi.cast(DOUBLES, block), #block / 24, of_doubles
end

-- A content handler. With `is_packed` it aggregates from packed numbers, and without from JSON.
return function(dict, port, key, is_packed)
    local series = {
        dict = dict, leases = ngx.shared.leases, port = port, key = key, pool = { pool_size = 64 },
    }
    return function()
        local args = ngx.req.get_uri_args()
        local to = tonumber(args.to or ngx.time())
        local from, step = tonumber(args.from or to), tonumber(args.step or 1)
        if not (from and to and step) or from > to or to - from > MAX_RANGE or step < 1 then
            return ngx.exit(400)
        end

        local out
        if step == 1 then
            out = members(series, from, to)
        elseif is_packed then
            out = buckets(load(series, ":numbers:", packed, from, to), read_packed, step)
        else
            out = buckets(load(series, ":text:", joined, from, to), read_joined, step)
        end
        local length = 0
        for i = 1, #out do
            length = length + #out[i]
        end
        ngx.header.content_length = length
        ngx.print(out)
    end
end
